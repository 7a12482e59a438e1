/* usage: libmodbus_server PORT
 * The least that serves holding registers to many clients with libmodbus. */
#include <modbus/modbus.h>
#include <poll.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <unistd.h>

enum { MOST = 128 };

int main(int argc, char **argv) {
    if (argc != 2) return 2;
    modbus_t *context = modbus_new_tcp("127.0.0.1", atoi(argv[1]));
    modbus_mapping_t *registers = modbus_mapping_new(0, 0, 8000, 0);
    struct pollfd polled[MOST] = {{modbus_tcp_listen(context, MOST), POLLIN, 0}};
    uint8_t request[MODBUS_TCP_MAX_ADU_LENGTH];
    for (int count = 1; poll(polled, count, -1) > 0;) {
        for (int i = count - 1; i > 0; i--) {
            if (!polled[i].revents) continue;
            modbus_set_socket(context, polled[i].fd);
            int size = modbus_receive(context, request);
            if (size < 0 || modbus_reply(context, request, size, registers) < 0) {
                close(polled[i].fd);
                polled[i] = polled[--count];
            }
        }
        if (polled[0].revents && count < MOST)
            polled[count++] = (struct pollfd){accept(polled[0].fd, NULL, NULL), POLLIN, 0};
    }
    return 1;
}
