/* Incomplete Cholesky factorization, and the fill of a complete one. Callers bring all memory. */

#include <math.h>
#include <stdint.h>
#include <stdlib.h>

enum { DONE, NO_ROOM, BAD_PIVOT };

static int ascending(const void *a, const void *b) { return *(const int32_t *)a - *(const int32_t *)b; }

/* U'U ~ A + compensation diag(A), from the upper triangle of A by rows. An entry is dropped when it is
   below `tolerance` times the 1-norm of its row of A. Rows of U start with the diagonal.
   `row` is n zeros; `scratch` is 4 n times -1; `cursor` has n places. */
int incomplete_cholesky(int64_t n, const int64_t *a_starts, const int32_t *a_indices, const double *a_values,
                        double tolerance, double compensation, int64_t room, int64_t *starts, int32_t *indices,
                        double *values, double *row, int32_t *scratch, int64_t *cursor) {
    /* first[j] and next chain the finished rows whose next unused entry lies in column j. */
    int32_t *first = scratch, *next = scratch + n, *seen_in = scratch + 2 * n, *pattern = scratch + 3 * n;
    int64_t size = starts[0] = 0;
    for (int32_t i = 0; i < n; i++) {
        int32_t count = 0;
        double norm = 0;
        seen_in[i] = i;
        for (int64_t k = a_starts[i]; k < a_starts[i + 1]; k++) {
            const int32_t j = a_indices[k];
            row[j] = a_values[k] * (j == i ? 1 + compensation : 1);
            norm += fabs(a_values[k]);
            if (j != i) seen_in[pattern[count++] = j] = i;
        }
        for (int32_t above = first[i], following; above >= 0; above = following) {
            following = next[above];
            const int64_t at = cursor[above]++;
            for (int64_t k = at; k < starts[above + 1]; k++) {
                const int32_t j = indices[k];
                row[j] -= values[at] * values[k];
                if (seen_in[j] != i) seen_in[pattern[count++] = j] = i;
            }
            if (at + 1 < starts[above + 1]) {
                next[above] = first[indices[at + 1]];
                first[indices[at + 1]] = above;
            }
        }
        if (!(row[i] > 0)) return BAD_PIVOT;
        int32_t kept = 0;
        for (int32_t k = 0; k < count; k++) {
            if (fabs(row[pattern[k]]) >= tolerance * norm) pattern[kept++] = pattern[k];
            else row[pattern[k]] = 0;
        }
        if (size + kept + 1 > room) return NO_ROOM;
        qsort(pattern, kept, sizeof *pattern, ascending);
        const double pivot = sqrt(row[i]);
        row[i] = 0;
        indices[size] = i;
        values[size++] = pivot;
        cursor[i] = size;
        for (int32_t k = 0; k < kept; k++) {
            indices[size] = pattern[k];
            values[size++] = row[pattern[k]] / pivot;
            row[pattern[k]] = 0;
        }
        starts[i + 1] = size;
        if (kept) {
            next[i] = first[pattern[0]];
            first[pattern[0]] = i;
        }
    }
    return DONE;
}

/* Adds to `counts` the entries below the diagonal in each column of the Cholesky factor of a symmetric
   pattern, by walking the elimination tree. Gives up past `room` entries. `scratch` is 2 n times -1. */
int count_fill(int64_t n, const int64_t *starts, const int32_t *indices, int64_t room, int64_t *counts,
               int32_t *scratch) {
    int32_t *parent = scratch, *seen_in = scratch + n;
    for (int32_t i = 0; i < n; i++) {
        for (int64_t k = starts[i]; k < starts[i + 1]; k++) {
            for (int32_t j = indices[k]; j < i && seen_in[j] != i; j = parent[j]) {
                if (parent[j] < 0) parent[j] = i;
                seen_in[j] = i;
                counts[j]++;
                room--;
            }
        }
        if (room < 0) return NO_ROOM;
    }
    return DONE;
}
