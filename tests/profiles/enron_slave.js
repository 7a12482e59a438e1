// The plain Enron meter's registers, served by modbus-serial: node enron_slave.js PORT
const { ServerTCP } = require("modbus-serial");

const bits = (value) => new Uint32Array(new Float32Array([value]).buffer)[0];
const held = { 22: Math.floor(Date.now() / 1000), 7001: 9, 7002: 0, 7003: 0, 7004: 0, 17050: bits(1.25) };
[512.5, 41.25, 68, 3400].forEach((value, at) => (held[401 + at] = bits(value)));
[0x504c, 0x4149, 0x4e00, 0, 0].forEach((word, at) => (held[6996 + at] = word));

const vector = {
  getHoldingRegister(address) {
    if (!(address in held)) throw { modbusErrorCode: 2 };
    return held[address];
  },
  setRegister(address, value) {
    held[address] = value;
  },
};
const enronTables = { shortRange: [6996, 7001] };
new ServerTCP(vector, { host: "127.0.0.1", port: Number(process.argv[2]), unitID: 250, enron: true, enronTables });
