"""Wellgate: flow computers on a serial line, offered as Modbus TCP and MQTT."""
