/* The part of peeling that looks at the pattern alone: which rows have how many unresolved columns. */

/* Rows of this degree and more share one queue. */
#define LONG_ROW 32
/* When peeling looks ahead, rows up to this degree lend merit to their columns. */
#define FARTHEST 20
#define UNRESOLVED -2
#define FREE -1

typedef struct { int32_t *rows; int64_t head, tail; } Queue;

/* `unresolved` is the exclusive or of the row's unresolved columns: the column itself, once the degree is 1. */
typedef struct { int32_t degree, unresolved; } RowState;

typedef struct {
    const int64_t *starts;
    const int32_t *indices;
    int64_t *column_starts;
    int32_t *column_rows;
    int32_t *pivot_of;  /* for each column: its pivot row, FREE or UNRESOLVED */
    int32_t *pairs;     /* for each column: how many rows of degree 2 hold it */
    RowState *state;
    Queue by_degree[LONG_ROW + 1];  /* a row stays in the queues that it has left, and is skipped there */
    int32_t *slots;
    /* Only when looking ahead. Column j's merit is at n + j, and entry i is the larger of 2i and 2i + 1. */
    int64_t *merits, n, weights[FARTHEST + 2];  /* of a row, by its degree */
} Pattern;

static inline void add_merit(Pattern *p, int32_t column, int64_t amount) {
    int64_t *merits = p->merits, i = p->n + column;
    for (merits[i] += amount; i > 1; i /= 2) {
        const int64_t larger = merits[i] > merits[i ^ 1] ? merits[i] : merits[i ^ 1];
        if (merits[i / 2] == larger) break;
        merits[i / 2] = larger;
    }
}

static inline void add_to_row(Pattern *p, int32_t row, int64_t amount) {
    EACH_ENTRY(k, p->starts, row) if (p->pivot_of[p->indices[k]] == UNRESOLVED) add_merit(p, p->indices[k], amount);
}

/* The unresolved column of most merit, or -1 if none has any. */
static int32_t best_column(const Pattern *p) {
    if (!p->merits || p->merits[1] <= 0) return -1;
    int64_t i = 1;
    while (i < p->n) i = 2 * i + (p->merits[2 * i + 1] > p->merits[2 * i]);
    return i - p->n;
}

static inline void push(Queue *queue, int32_t row) { queue->rows[queue->tail++] = row; }

static inline void enqueue(Pattern *p, int32_t row) {
    const RowState state = p->state[row];
    if (!state.degree || state.degree >= LONG_ROW) return;
    push(&p->by_degree[state.degree], row);
    if (state.degree != 2) return;
    int64_t k = p->starts[row];
    while (p->pivot_of[p->indices[k]] != UNRESOLVED) k++;
    p->pairs[p->indices[k]]++;
    p->pairs[p->indices[k] ^ state.unresolved]++;
}

static inline void resolve(Pattern *p, int32_t column, int32_t pivot_row) {
    p->pivot_of[column] = pivot_row;
    if (p->merits) add_merit(p, column, -p->merits[p->n + column]);
    EACH_ENTRY(k, p->column_starts, column) {
        const int32_t row = p->column_rows[k];
        RowState *state = p->state + row;
        state->unresolved ^= column;
        if (--state->degree == 1) p->pairs[state->unresolved]--;
        enqueue(p, row);
        if (p->merits && state->degree && state->degree <= FARTHEST)
            add_to_row(p, row, p->weights[state->degree] - p->weights[state->degree + 1]);
    }
}

/* A row of least degree above 1, which stays in its queue; or -1. */
static int32_t shortest_row(Pattern *p) {
    for (int degree = 2; degree <= LONG_ROW; degree++)
        for (Queue *queue = p->by_degree + degree; queue->head < queue->tail; queue->head++)
            if (p->state[queue->rows[queue->head]].degree >= degree) return queue->rows[queue->head];
    return -1;
}

static void close_pattern(Pattern *p) {
    free(p->column_starts), free(p->column_rows), free(p->pairs), free(p->state), free(p->slots), free(p->merits);
}

/* Needs starts, indices and pivot_of. Returns 0 if memory ran out. */
static int open_pattern(Pattern *p, int64_t m, int64_t n) {
    const int64_t nnz = p->starts[m];
    p->column_starts = calloc(n + 2, sizeof(int64_t));
    p->column_rows = malloc((nnz + 1) * sizeof(int32_t));
    p->pairs = calloc(n + 1, sizeof(int32_t));
    p->state = calloc(m + 1, sizeof(RowState));
    p->slots = malloc((nnz + 1) * sizeof(int32_t));
    if (!(p->column_starts && p->column_rows && p->pairs && p->state && p->slots)) return 0;
    for (int64_t j = 0; j < n; j++) p->pivot_of[j] = UNRESOLVED;
    for (int64_t k = 0; k < nnz; k++) p->column_starts[p->indices[k] + 2]++;
    for (int64_t j = 0; j < n; j++) p->column_starts[j + 2] += p->column_starts[j + 1];
    int64_t of_length[LONG_ROW + 1] = {0};
    for (int64_t i = 0; i < m; i++) {
        EACH_ENTRY(k, p->starts, i) {
            p->column_rows[p->column_starts[p->indices[k] + 1]++] = i;
            p->state[i].unresolved ^= p->indices[k];
        }
        const int32_t degree = p->state[i].degree = p->starts[i + 1] - p->starts[i];
        of_length[degree < LONG_ROW ? degree : LONG_ROW]++;
    }
    /* A row passes once through each queue up to its length. */
    int64_t used = 0, longer = 0;
    for (int degree = LONG_ROW; degree > 0; degree--) {
        p->by_degree[degree] = (Queue){p->slots + used, 0, 0};
        used += longer += of_length[degree];
    }
    for (int64_t i = 0; i < m; i++) {
        if (p->state[i].degree >= LONG_ROW) push(&p->by_degree[LONG_ROW], i);
        enqueue(p, i);
    }
    return 1;
}

/* A column's merit is a sum over its rows, each `discount` times less for each further unresolved column: the rule of
   Jeroslow and Wang. Returns 0 if memory ran out. */
static int look_ahead(Pattern *p, int64_t m, int64_t n, double discount) {
    p->n = n;
    if (!(p->merits = calloc(2 * n + 2, sizeof(int64_t)))) return 0;
    for (int degree = 2; degree <= FARTHEST; degree++) p->weights[degree] = 0x1p30 * pow(discount, degree - 2);
    for (int64_t i = 0; i < m; i++)
        if (p->state[i].degree <= FARTHEST) add_to_row(p, i, p->weights[p->state[i].degree]);
    return 1;
}

/* A binary heap of rows, with the least key at entry 1. */
typedef struct { double key; int32_t row; } Keyed;
typedef struct { Keyed *entries; int64_t size; } Heap;

static void insert(Heap *heap, Keyed entry) {
    int64_t i = ++heap->size;
    for (; i > 1 && heap->entries[i / 2].key > entry.key; i /= 2) heap->entries[i] = heap->entries[i / 2];
    heap->entries[i] = entry;
}

static int32_t take_least(Heap *heap) {
    Keyed *entries = heap->entries, last = entries[heap->size--];
    const int32_t row = entries[1].row;
    int64_t i = 1;
    for (int64_t child; (child = 2 * i) <= heap->size; i = child) {
        child += child < heap->size && entries[child + 1].key < entries[child].key;
        if (!(entries[child].key < last.key)) break;
        entries[i] = entries[child];
    }
    entries[i] = last;
    return row;
}

/* Uniform, with mean 0 and variance 1. */
static inline double next_random(uint64_t *state) {
    *state = *state * 6364136223846793005u + 1442695040888963407u;
    return (int32_t)(*state >> 32) * (1.7320508075688772 / 2147483648.0);
}
