// A QEMU plugin that counts cache misses by the node that asks and the node that holds the line.
//
// It is a model. Each CPU is a node and has a private cache of 2 MB, in which the least recently used of 16
// ways makes room. There is no coherence, no write-back and no prefetcher, and the kernel's accesses count.
// A guest opens a count with the marker instruction of probe.rs, and closes it with the same.
#include <inttypes.h>
#include <stdbool.h>
#include <stdio.h>
#include <string.h>

// Debian has no header for QEMU's plugin interface. This is what is used of its version 1.
struct block;
struct instruction;
struct physical;
typedef uint64_t plugin;
void qemu_plugin_register_vcpu_tb_trans_cb(plugin, void (*)(plugin, struct block *));
size_t qemu_plugin_tb_n_insns(const struct block *);
struct instruction *qemu_plugin_tb_get_insn(const struct block *, size_t);
size_t qemu_plugin_insn_size(const struct instruction *);
const void *qemu_plugin_insn_data(const struct instruction *);
void qemu_plugin_register_vcpu_insn_exec_cb(struct instruction *, void (*)(unsigned, void *), int, void *);
void qemu_plugin_register_vcpu_mem_cb(struct instruction *, void (*)(unsigned, uint32_t, uint64_t, void *), int, int, void *);
struct physical *qemu_plugin_get_hwaddr(uint32_t, uint64_t);
bool qemu_plugin_hwaddr_is_io(const struct physical *);
uint64_t qemu_plugin_hwaddr_phys_addr(const struct physical *);
int qemu_plugin_version = 1;

// NODES and NODE_MEGABYTES come from the compiler's command line.
enum { LINE = 64, WAYS = 16, SETS = (2 << 20) / LINE / WAYS, NO_REGISTERS = 0, READS_AND_WRITES = 3 };
static const uint8_t MARKER[] = {0x0f, 0x1f, 0x80, 'n', 'u', 'm', 'a'};

static struct {
    _Alignas(LINE) uint32_t sets[SETS][WAYS]; // each from its newest line to its oldest
    uint64_t newest[2];                       // virtual lines, which spare most accesses the look-up
    uint64_t misses[NODES];                   // by the node that holds the line
} caches[NODES];
static volatile bool is_open;

static void on_access(unsigned node, uint32_t access, uint64_t address, void *data) {
    (void)data;
    uint64_t *newest = caches[node].newest;
    if (!is_open || address / LINE == newest[0] || address / LINE == newest[1]) return;
    newest[1] = newest[0], newest[0] = address / LINE;
    struct physical *physical = qemu_plugin_get_hwaddr(access, address);
    if (!physical || qemu_plugin_hwaddr_is_io(physical)) return;
    uint32_t line = qemu_plugin_hwaddr_phys_addr(physical) / LINE, *set = caches[node].sets[line % SETS];
    // Each way takes its newer neighbour's line, until the one that held this line, or the oldest, has.
    uint32_t moved = line;
    for (int way = 0; way < WAYS; way++) {
        uint32_t held = set[way];
        set[way] = moved;
        if ((moved = held) == line) return;
    }
    // QEMU 7.2 reports a node's addresses with its offset added twice. The control cases would show a change.
    caches[node].misses[line / (2 * ((uint64_t)NODE_MEGABYTES << 20) / LINE) % NODES]++;
}

static void on_marker(unsigned node, void *data) {
    (void)node, (void)data;
    if (!is_open) {
        memset(caches, 0, sizeof caches);
        is_open = true;
        return;
    }
    is_open = false;
    uint64_t all = 0, local = 0, busiest = 0;
    for (int holder = 0; holder < NODES; holder++) {
        uint64_t served = 0;
        for (int asker = 0; asker < NODES; asker++) served += caches[asker].misses[holder];
        all += served, local += caches[holder].misses[holder];
        busiest = served > busiest ? served : busiest;
    }
    printf("\ncounted %" PRIu64 " %" PRIu64 " %" PRIu64 "\n", all, all - local, busiest);
    fflush(stdout);
}

static void on_translation(plugin self, struct block *block) {
    (void)self;
    for (size_t left = qemu_plugin_tb_n_insns(block); left > 0; left--) {
        struct instruction *instruction = qemu_plugin_tb_get_insn(block, left - 1);
        if (qemu_plugin_insn_size(instruction) == sizeof MARKER && !memcmp(qemu_plugin_insn_data(instruction), MARKER, sizeof MARKER))
            qemu_plugin_register_vcpu_insn_exec_cb(instruction, on_marker, NO_REGISTERS, NULL);
        else
            qemu_plugin_register_vcpu_mem_cb(instruction, on_access, NO_REGISTERS, READS_AND_WRITES, NULL);
    }
}

int qemu_plugin_install(plugin self, const void *system, int count, char **arguments) {
    (void)system, (void)count, (void)arguments;
    qemu_plugin_register_vcpu_tb_trans_cb(self, on_translation);
    return 0;
}
