/* Calls every function of the C interface, rightly and wrongly, and checks the answers. */
#include <numasort.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define CHECK(condition) \
    ((condition) ? (void)0 : (fprintf(stderr, "line %d: %s\n", __LINE__, numasort_last_error()), exit(1)))
#define SAME(found, expected) CHECK(memcmp(found, expected, sizeof expected) == 0)
#define REFUSED(call, cause) CHECK((call) == NUMASORT_STATUS_INVALID_ARGUMENT && strstr(numasort_last_error(), cause))

/* The two structures of the Arrow C data interface. */
struct ArrowSchema {
    const char *format, *name, *metadata;
    int64_t flags, n_children;
    struct ArrowSchema **children, *dictionary;
    void (*release)(struct ArrowSchema *);
    void *private_data;
};
struct ArrowArray {
    int64_t length, null_count, offset, n_buffers, n_children;
    const void **buffers;
    struct ArrowArray **children, *dictionary;
    void (*release)(struct ArrowArray *);
    void *private_data;
};
static void release_schema(struct ArrowSchema *schema) { schema->release = NULL; }
static void release_array(struct ArrowArray *array) { array->release = NULL; }

/* Enough keys to start the workers, each in a block of exactly its size. */
static void many_keys(numasort_runtime *runtime) {
    const size_t count = 40000;
    const uint8_t **keys = (const uint8_t **)malloc(count * sizeof *keys);
    size_t *lengths = (size_t *)malloc(count * sizeof *lengths), *order = (size_t *)calloc(count, sizeof *order);
    for (size_t i = 0; i < count; i++) {
        char text[64];
        lengths[i] = (size_t)sprintf(text, "%s%05zu", i * 7919 % count < 20000 ? "" : "a long shared prefix of some length ", i * 7919 % count);
        keys[i] = (const uint8_t *)memcpy(malloc(lengths[i]), text, lengths[i]);
    }
    CHECK(numasort_argsort(runtime, keys, lengths, count, order, NULL) == NUMASORT_STATUS_OK);
    for (size_t i = 0; i < count; i++) {
        CHECK(order[i] * 7919 % count == i);
        free((void *)keys[i]);
    }
    free(keys), free(lengths), free(order);
}

/* Enough numbers to start the workers. Each key comes twice, with a value of an odd size that tells its row. */
static void many_numbers(numasort_runtime *runtime) {
    enum { COUNT = 80000, SIZE = 7 };
    int32_t *keys = (int32_t *)malloc(COUNT * sizeof *keys), *alone = (int32_t *)malloc(COUNT * sizeof *keys);
    char *values = (char *)malloc(COUNT * SIZE);
    for (int i = 0; i < COUNT; i++) {
        alone[i] = keys[i] = i * 7919 % (COUNT / 2) - 100;
        sprintf(values + i * SIZE, "%06d", i);
    }
    CHECK(numasort_sort_numbers(runtime, alone, COUNT, NUMASORT_TYPE_I32) == NUMASORT_STATUS_OK);
    CHECK(numasort_sort_pairs(runtime, keys, COUNT, NUMASORT_TYPE_I32, values, SIZE) == NUMASORT_STATUS_OK);
    for (int i = 0; i < COUNT; i++) {
        const int row = atoi(values + i * SIZE);
        CHECK(keys[i] == i / 2 - 100 && alone[i] == keys[i]);
        CHECK(row * 7919 % (COUNT / 2) == i / 2 && row / (COUNT / 2) == i % 2);
    }
    free(keys), free(alone), free(values);
}

/* Each type has its own width and order. */
#define SORTS(type, name, least) { \
    type given[] = {3, (type)(least), 1, 2}; \
    const type wanted[] = {(type)(least), 1, 2, 3}, unsigned_wanted[] = {1, 2, 3, (type)(least)}; \
    CHECK(numasort_sort_numbers(runtime, given, 4, NUMASORT_TYPE_##name) == NUMASORT_STATUS_OK); \
    CHECK(memcmp(given, (type)(least) > 0 ? unsigned_wanted : wanted, sizeof given) == 0); \
}

static void few_numbers(numasort_runtime *runtime) {
    SORTS(uint8_t, U8, -1) SORTS(uint16_t, U16, -1) SORTS(uint32_t, U32, -1) SORTS(uint64_t, U64, -1)
    SORTS(int8_t, I8, -1) SORTS(int16_t, I16, -1) SORTS(int32_t, I32, -1) SORTS(int64_t, I64, -1)
    SORTS(float, F32, -1) SORTS(double, F64, -1)
    double falling[] = {2.5, -1, -3};
    char names[] = "abcdefghi";
    CHECK(numasort_sort_pairs(runtime, falling, 3, NUMASORT_TYPE_F64, names, 3) == NUMASORT_STATUS_OK);
    SAME(names, "ghidefabc");
    CHECK(numasort_sort_numbers(runtime, NULL, 0, NUMASORT_TYPE_F64) == NUMASORT_STATUS_OK);
    REFUSED(numasort_sort_numbers(runtime, NULL, 1, NUMASORT_TYPE_F64), "numbers is null");
    REFUSED(numasort_sort_numbers(runtime, falling, 3, 10), "10 is no numasort_type");
    REFUSED(numasort_sort_numbers(runtime, (char *)falling + 1, 2, NUMASORT_TYPE_F64), "misaligned");
    REFUSED(numasort_sort_numbers(runtime, falling, SIZE_MAX / 4, NUMASORT_TYPE_F64), "too long");
    REFUSED(numasort_sort_pairs(runtime, falling, 3, NUMASORT_TYPE_F64, names, 0), "1 to 256 bytes");
}

int main(void) {
    numasort_runtime *runtime = NULL;
    REFUSED(numasort_runtime_new(1000000, &runtime), "threads");
    CHECK(numasort_runtime_new(2, &runtime) == NUMASORT_STATUS_OK);

    const uint8_t *bytes = (const uint8_t *)"pearfigpeach";
    const uint8_t *keys[] = {bytes, bytes + 4, bytes + 7};
    const size_t lengths[] = {4, 3, 5}, sorted[] = {1, 2, 0}, shared[] = {0, 0, 3};
    size_t order[3] = {0}, lcps[3] = {0};
    CHECK(numasort_argsort(runtime, keys, lengths, 3, order, lcps) == NUMASORT_STATUS_OK);
    SAME(order, sorted), SAME(lcps, shared);
    CHECK(numasort_argsort(runtime, NULL, NULL, 0, NULL, NULL) == NUMASORT_STATUS_OK);
    REFUSED(numasort_argsort(NULL, keys, lengths, 3, order, NULL), "runtime is null");
    REFUSED(numasort_argsort(runtime, keys, lengths, 3, NULL, NULL), "order is null");

    const size_t ends[] = {1, 3}, wrong_ends[] = {2, 3}, known[] = {0, 0, 0};
    CHECK(numasort_merge(runtime, keys, lengths, known, ends, 2, order, lcps) == NUMASORT_STATUS_OK);
    SAME(order, sorted), SAME(lcps, shared);
    REFUSED(numasort_merge(runtime, keys, lengths, NULL, wrong_ends, 2, order, NULL), "not sorted");
    keys[1] = NULL;
    REFUSED(numasort_argsort(runtime, keys, lengths, 3, order, NULL), "null pointer");

    int32_t offsets[] = {0, 4, 7, 12};
    const int64_t wide[] = {0, 4, 7, 12};
    CHECK(numasort_argsort_offsets32(runtime, offsets, 3, bytes, 12, order, NULL) == NUMASORT_STATUS_OK);
    SAME(order, sorted);
    REFUSED(numasort_argsort_offsets64(runtime, wide, 3, bytes, 11, order, NULL), "offsets of key 2");

    const uint8_t valid = 5;
    const void *buffers[] = {&valid, offsets, bytes};
    struct ArrowSchema schema = {"u", "", NULL, 2, 0, NULL, NULL, release_schema, NULL};
    struct ArrowArray array = {3, 1, 0, 3, 0, buffers, NULL, NULL, release_array, NULL};
    const uint64_t descending[] = {0, 2, 1};
    uint64_t rows[3] = {0};
    CHECK(numasort_argsort_arrow(runtime, &array, &schema, true, false, rows) == NUMASORT_STATUS_OK && array.release);
    SAME(rows, descending);
    offsets[1] = 99;
    REFUSED(numasort_argsort_arrow(runtime, &array, &schema, false, false, rows), "offsets");
    array.release(&array);
    REFUSED(numasort_argsort_arrow(runtime, &array, &schema, false, false, rows), "released");

    many_keys(runtime);
    few_numbers(runtime);
    many_numbers(runtime);
    numasort_runtime_free(runtime);
    puts("the C tour passed");
    return 0;
}
