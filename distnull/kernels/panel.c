/* Compiles the panel kernels once for each instruction set, and says which ones this CPU runs. */

#include <stdint.h>
#include <string.h>

typedef struct {
    int64_t rows, columns;
    const int64_t *starts;
    const int32_t *indices;
    const void *values;
} Csr;

#define JOIN_(a, b) a##_##b
#define JOIN(a, b) JOIN_(a, b)

#define ISA portable
#define TARGET
#define REGISTER_BYTES 16
#include "panel_types.h"

#if defined(__x86_64__)

#define ISA avx2
#define TARGET __attribute__((target("avx2,fma")))
#define REGISTER_BYTES 32
#include "panel_types.h"

#define ISA avx512
#define TARGET __attribute__((target("avx512f,fma")))
#define REGISTER_BYTES 64
#include "panel_types.h"

int instruction_level(void) {
    if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return 0;
    return __builtin_cpu_supports("avx512f") ? 2 : 1;
}

#else

int instruction_level(void) { return 0; }

#endif
