/* Solves with a Triangle for many vectors, LANES at a time. */

#define Vector JOIN(NAME(Vector), ISA)
#ifdef IS_COMPLEX
typedef Scalar Vector;
#else
typedef Scalar Vector __attribute__((vector_size(REGISTER_BYTES)));
#endif
#define PARTS (int)(LANES * sizeof(Scalar) / sizeof(Vector))
#define EACH_PART _Pragma("GCC unroll 8") for (int p = 0; p < PARTS; p++)

static TARGET void JOIN(NAME(forward_panel), ISA)(const Triangle *t, int64_t rows, Vector (*x)[PARTS]) {
    const Scalar *values = t->values, *reciprocals = t->reciprocals;
    const int64_t *starts = t->starts, free = t->free;
    const int32_t *indices = t->indices;
    for (int64_t i = 0; i < rows; i++) {
        Vector sum[PARTS];
        EACH_PART sum[p] = x[free + i][p];
        EACH_ENTRY(k, starts, i) EACH_PART sum[p] -= values[k] * x[indices[k]][p];
        EACH_PART x[free + i][p] = reciprocals[i] * sum[p];
    }
}

static TARGET void JOIN(NAME(adjoint_panel), ISA)(const Triangle *t, int64_t rows, Vector (*x)[PARTS]) {
    const Scalar *values = t->values, *reciprocals = t->reciprocals;
    const int64_t *starts = t->starts, free = t->free;
    const int32_t *indices = t->indices;
    for (int64_t i = rows - 1; i >= 0; i--) {
        /* Sparse right-hand sides reach few of the rows. */
        const Scalar *lanes = (const Scalar *)x[free + i];
        if (lanes[0] == 0) {
            int is_reached = 0;
            EACH_LANE is_reached |= lanes[lane] != 0;
            if (!is_reached) continue;
        }
        Vector amount[PARTS];
        EACH_PART x[free + i][p] = amount[p] = CONJUGATE(reciprocals[i]) * x[free + i][p];
        EACH_ENTRY(k, starts, i) {
            const Scalar value = CONJUGATE(values[k]);
            Vector *target = x[indices[k]];
            EACH_PART target[p] -= value * amount[p];
        }
    }
}

/* Uses the leading `order` rows and columns. The right-hand sides are zero but for `source`, which is column-major
   and goes to the rows `at`. `target` receives the rows `to`. `work` is aligned and holds order x LANES scalars. */
TARGET void JOIN(NAME(substitute), ISA)(const Triangle *t, int64_t order, int64_t passes, int64_t count,
                                        int64_t sources, const int32_t *at, const Scalar *source, int64_t targets,
                                        const int32_t *to, Scalar *target, Scalar *work) {
    Scalar(*x)[LANES] = (void *)work;
    for (int64_t first = 0; first < count; first += LANES) {
        const int64_t width = count - first < LANES ? count - first : LANES;
        const Scalar *in = source + first * sources;
        Scalar *out = target + first * targets;
        memset(work, 0, order * sizeof *x);
        for (int64_t i = 0; i < sources; i++) EACH_LANE if (lane < width) x[at[i]][lane] = in[lane * sources + i];
        if (passes & FORWARD) JOIN(NAME(forward_panel), ISA)(t, order - t->free, (void *)work);
        if (passes & ADJOINT) JOIN(NAME(adjoint_panel), ISA)(t, order - t->free, (void *)work);
        for (int64_t i = 0; i < targets; i++) EACH_LANE if (lane < width) out[lane * targets + i] = x[to[i]][lane];
    }
}

#undef Vector
#undef PARTS
#undef EACH_PART
#undef ISA
#undef TARGET
#undef REGISTER_BYTES
