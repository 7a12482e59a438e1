# The gateway on a real serial port. Put your site file in docker/serial/ first.
#   WEB_PASSWORD=... docker compose -f docker/compose.serial.yaml up --build --detach
name: wellgate

services:
  gateway:
    build:
      context: ..
      dockerfile: docker/Dockerfile
    restart: unless-stopped
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    stop_grace_period: 30s
    devices:
      - "${SERIAL_PORT:-/dev/ttyUSB0}:/dev/ttyUSB0"
    # The number of the group that owns the port on the host: stat -L -c %g /dev/ttyUSB0
    group_add: ["${SERIAL_GROUP:-20}"]
    environment:
      WEB_PASSWORD: ${WEB_PASSWORD:?set a password for the status page}
    # Modbus has no password. Set LAN_ADDRESS to this box's address on the PLC's network, and to no other.
    ports:
      - "${LAN_ADDRESS:-127.0.0.1}:5020:5020"
      - "${LAN_ADDRESS:-127.0.0.1}:8080:8080"
    tmpfs: [/tmp]
    # The folder, not the file: an editor replaces a file, and a mounted file would stay the old one.
    volumes:
      - ./serial:/etc/wellgate:ro
      - data:/data
    logging:
      driver: local

volumes:
  data:
