/* usage: clients PORT COUNT SECONDS
 * COUNT connections each read 100 registers, one request at a time. Prints good replies a second. */
#include <arpa/inet.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

enum { MOST = 64, REPLY = 209 };

static double now(void) {
    struct timespec t;
    clock_gettime(CLOCK_MONOTONIC, &t);
    return t.tv_sec + t.tv_nsec / 1e9;
}

static void fail(const char *why) {
    fprintf(stderr, "%s\n", why);
    exit(1);
}

/* Each client has its own first address, from 7001 on, and numbers its requests. */
static void ask(int fd, int client, unsigned number) {
    int first = 7001 + 2 * client;
    unsigned char request[12] = {number >> 8, number, 0, 0, 0, 6, 1, 3, first >> 8, first, 0, 100};
    if (write(fd, request, sizeof request) != sizeof request) fail("cannot send");
}

int main(int argc, char **argv) {
    static struct pollfd polled[MOST];
    static unsigned char reply[MOST][REPLY];
    static unsigned got[MOST], number[MOST];
    if (argc != 4 || atoi(argv[2]) > MOST) fail("usage: clients PORT COUNT SECONDS");
    struct sockaddr_in server = {AF_INET, htons(atoi(argv[1])), {htonl(INADDR_LOOPBACK)}, {0}};
    int count = atoi(argv[2]), on = 1;
    for (int i = 0; i < count; i++) {
        polled[i] = (struct pollfd){socket(AF_INET, SOCK_STREAM, 0), POLLIN, 0};
        setsockopt(polled[i].fd, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
        if (connect(polled[i].fd, (struct sockaddr *)&server, sizeof server)) fail("cannot connect");
    }
    long replies = 0;
    double began = now();
    for (int i = 0; i < count; i++) ask(polled[i].fd, i, 0);
    while (now() - began < atof(argv[3])) {
        if (poll(polled, count, 5000) <= 0) fail("no reply");
        for (int i = 0; i < count; i++) {
            if (!polled[i].revents) continue;
            ssize_t size = read(polled[i].fd, reply[i] + got[i], REPLY - got[i]);
            if (size <= 0) fail("closed");
            got[i] += size;
            unsigned char head[9] = {number[i] >> 8, number[i], 0, 0, 0, REPLY - 6, 1, 3, 200};
            if (got[i] >= sizeof head && memcmp(reply[i], head, sizeof head)) fail("wrong reply");
            if (got[i] < REPLY) continue;
            got[i] = 0;
            replies++;
            ask(polled[i].fd, i, ++number[i]);
        }
    }
    printf("%.0f\n", replies / (now() - began));
    return 0;
}
