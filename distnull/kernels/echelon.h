/* Builds a Triangle, extends it by dense rows, and writes out its null vectors. */

/* Copies the rows `chosen`, with columns renumbered by `position`. The entry that falls on the diagonal is set apart;
   `diagonal` keeps its value where there is none. */
void NAME(arrange)(const int64_t *starts, const int32_t *indices, const Scalar *values, const int32_t *position,
                   int64_t free, int64_t rows, const int32_t *chosen, int64_t *new_starts, int32_t *new_indices,
                   Scalar *new_values, Scalar *diagonal) {
    int64_t used = new_starts[0] = 0;
    for (int64_t i = 0; i < rows; i++) {
        EACH_ENTRY(k, starts, chosen[i]) {
            const int32_t at = position[indices[k]];
            if (at == free + i) diagonal[i] = values[k];
            else new_indices[used] = at, new_values[used++] = values[k];
        }
        new_starts[i + 1] = used;
    }
}

/* Finds a dense row's best pivot. A pivot of size `one` keeps whole numbers whole; failing that, the smallest may. */
static Offer NAME(offer)(int64_t width, const Scalar *row, const double *weights, double one) {
    Offer offer = {0, 0, 0, 0};
    double largest = 0;
    for (int64_t j = 0; j < width; j++) {
        const double square = SQUARE(row[j]);
        offer.length += square;
        if (square > largest) largest = square;
        if (square * weights[j] > offer.merit) offer.merit = square * weights[j], offer.column = j;
    }
    if (!one) return offer;
    const double lowest = fmax(0.999 * one * one, 1e-4 * largest);
    double least = SQUARE(row[offer.column]);
    for (int64_t j = 0; j < width; j++) {
        const double square = SQUARE(row[j]);
        if (square >= lowest && (square < least || (square == least && weights[j] > weights[offer.column])))
            least = square, offer.column = j;
    }
    offer.unit = least == one * one;
    return offer;
}

/* Gaussian elimination with complete pivoting on `count` dense rows, until none is longer than `tolerance`. Squares
   are compared after multiplication by their column's weight. Step s takes row `pivot_rows[s]` and column
   `pivot_columns[s]`; row i loses `multipliers[i][s]` times that row. Returns the number of steps. */
int NAME(eliminate_rows)(int64_t count, int64_t width, Scalar *rows, const double *weights, double one,
                         double tolerance, int32_t *pivot_rows, int32_t *pivot_columns, Scalar *multipliers) {
    if (!count || !width) return 0;
    Offer offers[count];
    for (int64_t i = 0; i < count; i++) offers[i] = NAME(offer)(width, rows + i * width, weights, one);
    for (int step = 0;; step++) {
        int64_t best = -1;
        for (int64_t i = 0; i < count; i++)
            if (offers[i].length > tolerance * tolerance && (best < 0 || is_better(offers[i], offers[best]))) best = i;
        if (best < 0) return step;
        const Scalar *pivot_row = rows + best * width;
        const int32_t column = pivot_columns[step] = offers[best].column;
        pivot_rows[step] = best, offers[best].length = 0, multipliers[best * count + step] = 1;
        for (int64_t i = 0; i < count; i++) {
            Scalar *row = rows + i * width;
            if (!(offers[i].length > tolerance * tolerance) || row[column] == 0) continue;
            const Scalar multiplier = multipliers[i * count + step] = row[column] / pivot_row[column];
            for (int64_t j = 0; j < width; j++) row[j] -= multiplier * pivot_row[j];
            row[column] = 0;
            offers[i] = NAME(offer)(width, row, weights, one);
        }
    }
}

/* The null vectors that have their 1 in the rows first .. first + width - 1, as unsorted CSR, from row `row` on.
   Returns the row at which `room` ran out, or the order. What cancels down to `cancelled` of its terms is dropped.
   `sums` and `sizes` hold `width` zeros. */
int NAME(expand)(const Triangle *t, int64_t first, int64_t width, double cancelled, int64_t row, int64_t room,
                 int64_t *starts, int32_t *indices, Scalar *values, Scalar *sums, double *sizes) {
    const Scalar *entries = t->values, *diagonal = t->diagonal;
    for (; row < t->free + t->rows; row++) {
        int64_t used = starts[row], end = used;
        if (room - used <= width) break;
        if (row >= first && row < first + width) indices[used] = row - first, values[used++] = 1;
        if (row >= t->free) {
            EACH_ENTRY(k, t->starts, row - t->free) EACH_ENTRY(l, starts, t->indices[k]) {
                const int32_t j = indices[l];
                const Scalar term = entries[k] * values[l];
                indices[end] = j, end += sizes[j] == 0;
                sums[j] -= term, sizes[j] += SQUARE(term) + DBL_MIN;
            }
            for (int64_t l = used; l < end; l++) {
                const int32_t j = indices[l];
                if (!(SQUARE(sums[j]) <= cancelled * cancelled * sizes[j]))
                    indices[used] = j, values[used++] = sums[j] / diagonal[row - t->free];
                sums[j] = sizes[j] = 0;
            }
        }
        starts[row + 1] = used;
    }
    return row;
}
