/* A subscriber in C, which needs only docs/protocol.md: prints each estimate.
 *
 *   apt install libzmq3-dev libmsgpack-dev
 *   cc subscriber.c -o subscriber $(pkg-config --cflags --libs libzmq msgpack)
 *   ./subscriber [ENDPOINT]
 *
 * Where msgpack is version 6 or later, its pkg-config name is msgpack-c.
 */
#include <msgpack.h>
#include <stdio.h>
#include <string.h>
#include <time.h>
#include <unistd.h>
#include <zmq.h>

/* The value of a key, or nil. Keys that are not asked for are ignored, as the protocol requires. */
static msgpack_object member(msgpack_object map, const char *name) {
    for (uint32_t i = 0; map.type == MSGPACK_OBJECT_MAP && i < map.via.map.size; i++) {
        msgpack_object key = map.via.map.ptr[i].key;
        if (key.type == MSGPACK_OBJECT_STR && key.via.str.size == strlen(name) &&
            memcmp(key.via.str.ptr, name, strlen(name)) == 0)
            return map.via.map.ptr[i].val;
    }
    return (msgpack_object){.type = MSGPACK_OBJECT_NIL};
}

/* One element of a packed "<f8" array, which is little-endian and need not be aligned. */
static double element(msgpack_object packed, size_t index) {
    msgpack_object data = member(packed, "data");
    uint64_t bits = 0;
    double value;
    if (data.type == MSGPACK_OBJECT_BIN && index < data.via.bin.size / 8)
        for (int byte = 7; byte >= 0; byte--) bits = bits << 8 | (unsigned char)data.via.bin.ptr[8 * index + byte];
    memcpy(&value, &bits, sizeof value);
    return value;
}

/* Ids come from senders, so their control characters are kept from the terminal. */
static void print_text(msgpack_object text) {
    for (uint32_t i = 0; text.type == MSGPACK_OBJECT_STR && i < text.via.str.size; i++)
        putchar((unsigned char)text.via.str.ptr[i] < ' ' ? '?' : text.via.str.ptr[i]);
}

static void print_estimates(msgpack_object message) {
    msgpack_object ids = member(message, "id"), names = member(message, "names");
    msgpack_object t = member(message, "t"), state = member(message, "state");
    if (ids.type != MSGPACK_OBJECT_ARRAY || names.type != MSGPACK_OBJECT_ARRAY) return;
    for (size_t row = 0; row < ids.via.array.size; row++) {
        putchar('\'');
        print_text(ids.via.array.ptr[row]);
        printf("' t=%.3f", element(t, row));
        for (size_t k = 0; k < names.via.array.size; k++) {
            putchar(' ');
            print_text(names.via.array.ptr[k]);
            printf("=%.6f", element(state, row * names.via.array.size + k));
        }
        putchar('\n');
    }
    fflush(stdout);
}

int main(int argc, char **argv) {
    const char *endpoint = argc > 1 ? argv[1] : "tcp://127.0.0.1:7702";
    void *results = zmq_socket(zmq_ctx_new(), ZMQ_SUB);
    if (zmq_connect(results, endpoint) != 0) {
        perror(endpoint);
        return 1;
    }
    char sync[64], topic[256];
    snprintf(sync, sizeof sync, "sync/%lx-%lx", (unsigned long)getpid(), (unsigned long)time(NULL));
    zmq_setsockopt(results, ZMQ_SUBSCRIBE, "estimate/", strlen("estimate/"));
    zmq_setsockopt(results, ZMQ_SUBSCRIBE, sync, strlen(sync));

    zmq_msg_t payload;
    msgpack_unpacked message;
    zmq_msg_init(&payload);
    msgpack_unpacked_init(&message);
    while (zmq_recv(results, topic, sizeof topic, 0) >= 0 && zmq_msg_recv(&payload, results, 0) >= 0) {
        if (strncmp(topic, "sync/", strlen("sync/")) == 0)
            fputs("subscribed\n", stderr);
        else if (msgpack_unpack_next(&message, zmq_msg_data(&payload), zmq_msg_size(&payload), NULL) > 0)
            print_estimates(message.data);
    }
    perror("receive");
    return 1;
}
