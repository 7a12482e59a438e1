"""What other Modbus tools, and people in the field, call the things that Wellgate names."""

import re

_OURS = {
    # Keys of the site file. Where a word has two meanings, the table that it stands in decides.
    "address": "slave slave_id slave_address slave_addr modbus_id modbus_address device_id device_address "
    "station station_id station_address node_id node_address rtu_address server_id unit_id addr id mba",
    "unit": "tcp_unit unit_number",
    "baud": "baudrate speed bitrate bps",
    "format": "parity stop_bits data_bits byte_size bits data_format serial_format",
    "framing": "framer method mode protocol transmission_mode type",
    "port": "device serial serial_port com com_port tty path dev host ip ip_address address url",
    "listen": "port host ip ip_address bind bind_address address interface tcp_port",
    "url": "host hostname broker server port uri endpoint address tls ssl",
    "poll": "interval poll_interval poll_rate poll_period poll_time polling polling_interval scan scan_rate "
    "scan_interval scan_time period rate update_rate",
    "interval": "publish_interval publish_rate period rate poll",
    "timeout": "response_timeout read_timeout request_timeout reply_timeout connect_timeout",
    "retries": "retry retry_count attempts max_retries tries",
    "turnaround": "delay inter_request_delay inter_frame_delay message_wait_milliseconds",
    "rts_lead": "rts rts_delay key_delay key_up_delay",
    "rts_tail": "unkey_delay key_down_delay",
    "word_order": "byte_order endian endianness swap word_swap byte_swap swap_words float_order",
    "zero_based": "offset address_offset base one_based zero_mode",
    "allow": "whitelist allowlist allowed allowed_ips allowed_hosts acl clients",
    "writes": "write writable allow_writes read_only",
    "writable": "writes write read_only",
    "profile": "model type driver device_type meter_type template make",
    "points": "tags registers sensors signals metrics",
    "archives": "logs history records",
    "line": "bus channel serial connection port",
    "device": "meter meters slave slaves rtu devices",
    "modbus": "modbus_tcp tcp server plc",
    "web": "http ui dashboard",
    "mqtt": "broker",
    "site": "name site_name location",
    "name": "label tag id",
    "timezone": "tz zone utc_offset",
    "data_dir": "database db db_path storage data_path data_folder",
    "keep_days": "retention retention_days",
    "username": "user login",
    "password": "pass passwd pwd token",
    "prefix": "topic base_topic topic_prefix root_topic",
    "ca_file": "ca ca_cert ca_certs tls_ca root_ca",
    "cert_file": "cert certificate client_cert tls_cert",
    "key_file": "key private_key client_key tls_key",
    "protocol": "version mqtt_version protocol_version",
    "group": "group_id",
    "node": "node_id edge_node edge_node_id",
    "primary_host": "host_id primary_host_id scada_host_id",
    # Values.
    "ABCD": "big big_endian be msw high_word_first normal",
    "CDAB": "word_swap word_swapped swapped swap lsw low_word_first modicon",
    "BADC": "byte_swap byte_swapped",
    "DCBA": "little little_endian le",
    "rtu": "modbus_rtu rtu_over_tcp binary",
    "ascii": "modbus_ascii",
    "tcp": "modbus_tcp mbap",
    "float": "real float32 f32 single ieee754",
    "hourly": "hour hours",
    "daily": "day days",
    # Points.
    "static_pressure": "sp ap pressure static line_pressure",
    "differential_pressure": "dp diff differential diff_pressure",
    "temperature": "tf temp flowing_temperature",
    "flow_rate": "flow rate",
    "battery_voltage": "battery batt volts voltage",
    "orifice_diameter": "plate plate_size orifice bore",
}
EXAMPLES = {
    "format": 'It holds data bits, parity and stop bits, as in format = "8E1"',
    "listen": 'It holds the address and the port, as in listen = "0.0.0.0:5020"',
    "url": 'It holds the host and the port, as in url = "mqtt://host:1883", or "mqtts://host:8883" for TLS',
    "port": 'Write port = "/dev/ttyUSB0", or port = "socket://10.0.0.9:4001" for a terminal server',
    "poll": "It is in seconds",
    "turnaround": "It is in seconds",
}
"""For the keys that take more than another tool's key does, or another unit."""


def squeezed(word: object) -> str:
    """Letters and digits only, so that slaveId, slave-id and SLAVE_ID are one word."""
    return re.sub(r"[\W_]+", "", str(word).lower())


def our_words(word: object) -> list[str]:
    """Wellgate's words for it, the likeliest first."""
    wanted = squeezed(word)
    return [ours for ours, theirs in _OURS.items() if wanted in theirs.replace("_", "").split()]
