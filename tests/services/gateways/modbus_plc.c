/* A PLC on libmodbus, with one pump and a watchdog: modbus_plc tcp PORT, or modbus_plc rtu DEVICE.
 *
 * It is device 7, with 100 addresses in each table. The test reads and sets them on standard input,
 * with lines such as "h 5" and "h 5 42". "r" counts the requests, and "w" the writes among them.
 */
#include <errno.h>
#include <modbus/modbus.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/select.h>
#include <time.h>
#include <unistd.h>

enum { RUN = 0, REMOTE = 1 }; /* coils */
enum { RUNNING = 0 }; /* a discrete input */
enum { IGNORED = 70, HEARTBEAT = 80, PROTECTED = 90 }; /* holding registers */
#define WATCHDOG_S 2.0

static modbus_mapping_t *map;
static int requests, writes;

static void scan(void) {
    static uint16_t beat;
    static double changed = -1e9;
    struct timespec t;
    clock_gettime(CLOCK_MONOTONIC, &t);
    double now = t.tv_sec + t.tv_nsec / 1e9;
    if (map->tab_registers[HEARTBEAT] != beat) changed = now;
    beat = map->tab_registers[HEARTBEAT];
    int obeys = now - changed < WATCHDOG_S && map->tab_bits[REMOTE];
    map->tab_input_bits[RUNNING] = obeys && map->tab_bits[RUN];
}

static int answer(modbus_t *line) {
    uint8_t query[MODBUS_MAX_ADU_LENGTH];
    int size = modbus_receive(line, query), at = modbus_get_header_length(line);
    if (size <= 0) return size;
    int is_write = query[at] > 4, address = query[at + 1] << 8 | query[at + 2];
    requests++;
    writes += is_write;
    if (address == IGNORED) return size;
    if (is_write && address == PROTECTED)
        return modbus_reply_exception(line, query, MODBUS_EXCEPTION_SLAVE_OR_SERVER_FAILURE);
    return modbus_reply(line, query, size, map);
}

static void obey_test(void) {
    char text[64], table;
    int address = 0, value, found;
    if (!fgets(text, sizeof text, stdin)) exit(0);
    int is_set = sscanf(text, "%c %d %d", &table, &address, &value) == 3;
    if (table == 'h' || table == 'i') {
        uint16_t *word = (table == 'h' ? map->tab_registers : map->tab_input_registers) + address;
        found = is_set ? (*word = value) : *word;
    } else if (table == 'c' || table == 'd') {
        uint8_t *bit = (table == 'c' ? map->tab_bits : map->tab_input_bits) + address;
        found = is_set ? (*bit = value) : *bit;
    } else {
        found = table == 'r' ? requests : writes;
    }
    printf("%d\n", found);
}

int main(int argc, char **argv) {
    if (argc != 3) return 2;
    int is_tcp = !strcmp(argv[1], "tcp"), listener = -1;
    modbus_t *line = is_tcp ? modbus_new_tcp("127.0.0.1", atoi(argv[2]))
                            : modbus_new_rtu(argv[2], 19200, 'N', 8, 1);
    map = modbus_mapping_new(100, 100, 100, 100);
    modbus_set_slave(line, 7);
    /* After a request to another device, libmodbus waits this long for that device's reply. */
    modbus_set_response_timeout(line, 0, 20000);
    if ((is_tcp ? (listener = modbus_tcp_listen(line, 5)) : modbus_connect(line)) < 0) {
        fprintf(stderr, "%s\n", modbus_strerror(errno));
        return 1;
    }
    fd_set open;
    FD_ZERO(&open);
    FD_SET(STDIN_FILENO, &open);
    FD_SET(is_tcp ? listener : modbus_get_socket(line), &open);
    setlinebuf(stdout);
    for (;;) {
        fd_set ready = open;
        select(64, &ready, NULL, NULL, &(struct timeval){0, 50000});
        for (int fd = 0; fd < 64; fd++) {
            scan();
            if (!FD_ISSET(fd, &ready)) continue;
            if (fd == STDIN_FILENO) {
                obey_test();
            } else if (fd == listener) {
                int client = modbus_tcp_accept(line, &listener);
                FD_SET(client, &open);
            } else {
                modbus_set_socket(line, fd);
                int size = answer(line);
                if (size == 0) answer(line); /* the reply of that other device, which never comes */
                if (size < 0 && is_tcp) {
                    close(fd);
                    FD_CLR(fd, &open);
                }
            }
        }
    }
}
