# The gateway, simulated meters and a broker. Every port is published on this machine's loopback only.
#   docker compose -f docker/compose.yaml up --build
name: wellgate-demo

x-wellgate: &wellgate
  build:
    context: ..
    dockerfile: docker/Dockerfile
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: unless-stopped

services:
  gateway:
    <<: *wellgate
    depends_on: [meters, broker]
    environment:
      WEB_PASSWORD: ${WEB_PASSWORD:-demo}
    ports:
      - "127.0.0.1:5020:5020"
      - "127.0.0.1:8080:8080"
    tmpfs: [/tmp]
    volumes:
      - ./demo:/etc/wellgate:ro
      - data:/data

  meters:
    <<: *wellgate
    command: [simulate, --tcp, "0.0.0.0:4001", --timezone, America/Chicago, --history, "168"]
    healthcheck:
      disable: true

  broker:
    image: eclipse-mosquitto:2
    restart: unless-stopped
    ports:
      - "127.0.0.1:1883:1883"
    volumes:
      - ./mosquitto.conf:/mosquitto/config/mosquitto.conf:ro

volumes:
  data:
