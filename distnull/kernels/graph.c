/* Traversals of a sparse matrix's graph. Callers bring all memory. */

#include <math.h>
#include <stdint.h>

/* A breadth-first forest over the entries larger than `cutoff`, with a root at each of the `seeds` that is
   not reached before its turn. `parent` is n times -1, and a root becomes its own parent. */
void grow_forest(int64_t n, const int64_t *starts, const int32_t *indices, const double *values, double cutoff,
                 const int32_t *seeds, int32_t *parent, int32_t *queue) {
    for (int64_t turn = 0, head = 0, tail = 0; turn < n; turn++) {
        if (parent[seeds[turn]] >= 0) continue;
        queue[tail++] = parent[seeds[turn]] = seeds[turn];
        while (head < tail) {
            const int32_t i = queue[head++];
            for (int64_t k = starts[i]; k < starts[i + 1]; k++) {
                if (parent[indices[k]] < 0 && fabs(values[k]) > cutoff) parent[queue[tail++] = indices[k]] = i;
            }
        }
    }
}

/* Each vertex's root and depth. `depth` is n times -1. Returns 0 if the parents form a cycle. */
int forest_depths(int64_t n, const int32_t *parent, int32_t *root, int32_t *depth, int32_t *path) {
    for (int32_t i = 0; i < n; i++) {
        int64_t length = 0;
        int32_t j = i;
        for (; depth[j] < 0 && parent[j] != j; j = parent[j]) {
            if (length == n) return 0;
            path[length++] = j;
        }
        if (depth[j] < 0) depth[j] = 0, root[j] = j;
        while (length--) {
            const int32_t k = path[length];
            depth[k] = depth[parent[k]] + 1, root[k] = root[j];
        }
    }
    return 1;
}

/* The size of entry (i, j), or 0 if a binary search does not find it. */
static double entry_size(const int64_t *starts, const int32_t *indices, const double *values, int32_t i, int32_t j) {
    int64_t low = starts[i], high = starts[i + 1];
    while (low < high) {
        const int64_t middle = low + (high - low) / 2;
        if (indices[middle] == j) return fabs(values[middle]);
        if (indices[middle] < j) low = middle + 1;
        else high = middle;
    }
    return 0;
}

/* A unit current enters at each vertex. All that reaches a vertex leaves for its neighbours of less depth, in
   proportion to the edges' weights. A vertex's potential is the mean drop on the way to depth 0. `order` has
   the vertices by ascending depth, `weight` room for each entry, and `potential` starts as ones. */
void flow_potentials(int64_t n, const int64_t *starts, const int32_t *indices, const double *values,
                     const int32_t *depth, const int32_t *order, double *weight, double *potential) {
    /* Until the second pass reaches it, a vertex's potential holds its current. */
    for (int64_t turn = n - 1; turn >= 0 && depth[order[turn]] > 0; turn--) {
        const int32_t i = order[turn];
        double total = 0;
        for (int64_t k = starts[i]; k < starts[i + 1]; k++) {
            if (depth[indices[k]] >= depth[i]) continue;
            total += weight[k] = (fabs(values[k]) + entry_size(starts, indices, values, indices[k], i)) / 2;
        }
        const double drop = potential[i] / total;
        for (int64_t k = starts[i]; k < starts[i + 1]; k++) {
            if (depth[indices[k]] < depth[i]) potential[indices[k]] += weight[k] * drop;
        }
    }
    for (int64_t turn = 0; turn < n; turn++) {
        const int32_t i = order[turn];
        double total = 0, sum = potential[i];
        for (int64_t k = starts[i]; k < starts[i + 1]; k++) {
            if (depth[indices[k]] < depth[i]) total += weight[k], sum += weight[k] * potential[indices[k]];
        }
        potential[i] = depth[i] ? sum / total : 0;
    }
}

/* What the proof needs of sign * A, in one pass. Returns 0 if an entry outside the diagonal is positive.
   Each output starts as zeros, and has two numbers for each vertex: one for its row and one for its column.
   `sizes` gets the sizes of all entries, and `between` those of the entries that lead to another tree. */
int measure_forest(int64_t n, const int64_t *starts, const int32_t *indices, const double *values, double sign,
                   const int32_t *root, long double (*sums)[2], double (*sizes)[2], double (*between)[2]) {
    for (int32_t i = 0; i < n; i++) {
        for (int64_t k = starts[i]; k < starts[i + 1]; k++) {
            const int32_t j = indices[k];
            const double value = sign * values[k], size = fabs(value);
            if (value > 0 && j != i) return 0;
            sums[i][0] += value, sums[j][1] += value;
            sizes[i][0] += size, sizes[j][1] += size;
            if (root[i] != root[j]) between[i][0] += size, between[j][1] += size;
        }
    }
    return 1;
}

static int32_t find_set(int32_t *set, int32_t i) {
    while (set[i] != i) i = set[i] = set[set[i]];
    return i;
}

/* Joins the columns that share a row. `set` starts as 0, 1, ..., and ends with the first column of each block. */
void join_columns(int64_t rows, int64_t columns, const int64_t *starts, const int32_t *indices, int32_t *set) {
    for (int64_t i = 0; i < rows; i++) {
        for (int64_t k = starts[i] + 1; k < starts[i + 1]; k++) {
            const int32_t a = find_set(set, indices[k - 1]), b = find_set(set, indices[k]);
            set[a > b ? a : b] = a > b ? b : a;
        }
    }
    for (int32_t j = 0; j < columns; j++) set[j] = set[set[j]];
}
