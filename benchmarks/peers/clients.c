/* usage: clients PORT COUNT SECONDS VARY
 * COUNT connections each read 100 registers, one request at a time. Prints good replies a second.
 * With VARY = 1 each request has another first address and another count, from 76 to 125. */
#include <arpa/inet.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

enum { MOST = 64, HEAD = 9, LONGEST = HEAD + 250 };

static int vary;

static double now(void) {
    struct timespec t;
    clock_gettime(CLOCK_MONOTONIC, &t);
    return t.tv_sec + t.tv_nsec / 1e9;
}

static void fail(const char *why) {
    fprintf(stderr, "%s\n", why);
    exit(1);
}

/* Each client has its own first address, from 7001 on, and numbers its requests. Returns the reply's size. */
static unsigned ask(int fd, int client, unsigned number) {
    int first = 7001 + (vary ? rand() % 270 : 2 * client), count = vary ? 76 + rand() % 50 : 100;
    unsigned char request[12] = {number >> 8, number, 0, 0, 0, 6, 1, 3, first >> 8, first, 0, count};
    if (write(fd, request, sizeof request) != sizeof request) fail("cannot send");
    return HEAD + 2 * count;
}

int main(int argc, char **argv) {
    static struct pollfd polled[MOST];
    static unsigned char reply[MOST][LONGEST];
    static unsigned got[MOST], due[MOST], number[MOST];
    if (argc != 5 || atoi(argv[2]) > MOST) fail("usage: clients PORT COUNT SECONDS VARY");
    vary = atoi(argv[4]);
    struct sockaddr_in server = {AF_INET, htons(atoi(argv[1])), {htonl(INADDR_LOOPBACK)}, {0}};
    int count = atoi(argv[2]), on = 1;
    for (int i = 0; i < count; i++) {
        polled[i] = (struct pollfd){socket(AF_INET, SOCK_STREAM, 0), POLLIN, 0};
        setsockopt(polled[i].fd, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
        if (connect(polled[i].fd, (struct sockaddr *)&server, sizeof server)) fail("cannot connect");
    }
    long replies = 0;
    double began = now();
    for (int i = 0; i < count; i++) due[i] = ask(polled[i].fd, i, 0);
    while (now() - began < atof(argv[3])) {
        if (poll(polled, count, 5000) <= 0) fail("no reply");
        for (int i = 0; i < count; i++) {
            if (!polled[i].revents) continue;
            ssize_t size = read(polled[i].fd, reply[i] + got[i], due[i] - got[i]);
            if (size <= 0) fail("closed");
            got[i] += size;
            unsigned char head[9] = {number[i] >> 8, number[i], 0, 0, 0, due[i] - 6, 1, 3, due[i] - HEAD};
            if (got[i] >= sizeof head && memcmp(reply[i], head, sizeof head)) fail("wrong reply");
            if (got[i] < due[i]) continue;
            got[i] = 0;
            replies++;
            due[i] = ask(polled[i].fd, i, ++number[i]);
        }
    }
    printf("%.0f\n", replies / (now() - began));
    return 0;
}
