/* Finds a triangle among a matrix's own entries. Random probes go through the substitution as it is built, so that a
   pivot can be refused when it would make the null vectors, or the triangle's inverse, large. */

#define Peeling NAME(Peeling)

typedef struct {
    Pattern pattern;
    const Scalar *values;
    Scalar (*probes)[LANES];  /* zero for an unresolved column */
    int32_t *order;
    int64_t pivots, freed;
    double one, floor, noise;
    uint64_t random;
    double *variances;  /* only when looking ahead; zero for an unresolved column */
} Peeling;

/* Of the last column of a row of degree 1, if the free ones have 1 and nothing cancels. Probes would flatter the rows
   that were chosen by them. */
static double NAME(variance)(const Peeling *s, int32_t row) {
    const Pattern *p = &s->pattern;
    double sum = 0, pivot = 0;
    EACH_ENTRY(k, p->starts, row) {
        if (p->indices[k] == p->state[row].unresolved) pivot = SQUARE(s->values[k]);
        else sum += SQUARE(s->values[k]) * s->variances[p->indices[k]];
    }
    return fmin(sum / pivot, 1e100);
}

static void NAME(declare_free)(Peeling *s, int32_t column) {
    EACH_LANE s->probes[column][lane] = next_random(&s->random);
    s->freed++;
    if (s->variances) s->variances[column] = 1;
    resolve(&s->pattern, column, FREE);
}

static int NAME(divides_row)(const Peeling *s, int32_t row, Scalar pivot) {
    if (SQUARE(pivot) == s->one * s->one) return 1;
    EACH_ENTRY(k, s->pattern.starts, row) {
        const Scalar quotient = s->values[k] / pivot;
        if (creal(quotient) != rint(creal(quotient)) || cimag(quotient) != rint(cimag(quotient))) return 0;
    }
    return 1;
}

/* Whether the row, of degree 1, became a pivot. With `whole`, the pivot must divide its row. */
static int NAME(try_pivot)(Peeling *s, int32_t row, double growth, int whole) {
    Pattern *p = &s->pattern;
    const int32_t column = p->state[row].unresolved;
    Scalar sum[LANES] = {0}, pivot = 0;
    double largest = 0, size = 0;
    EACH_ENTRY(k, p->starts, row) {
        const Scalar value = s->values[k];
        if (p->indices[k] == column) pivot = value;
        if (SQUARE(value) > largest) largest = SQUARE(value);
        EACH_LANE sum[lane] -= value * s->probes[p->indices[k]][lane];
    }
    if (whole && !NAME(divides_row)(s, row, pivot)) return 0;
    /* A right-hand side shows the growth of the inverse, which the null vectors alone may not.
       The first probe goes without, and so stays a null vector of the pivot rows. */
    const double right = s->noise * sqrt(largest) + s->floor;
    EACH_LANE sum[lane] += lane ? right * next_random(&s->random) : 0;
    EACH_LANE size += SQUARE(sum[lane]);
    if (!(size < LANES * growth * growth * SQUARE(pivot))) return 0;
    const Scalar reciprocal = 1 / pivot;
    EACH_LANE s->probes[column][lane] = sum[lane] * reciprocal;
    if (s->variances) s->variances[column] = NAME(variance)(s, row);
    s->order[s->pivots++] = column;
    resolve(p, column, row);
    return 1;
}

/* Frees the column that makes most rows ready, but never the one that would be this row's best pivot. */
static void NAME(shorten)(Peeling *s, int32_t row) {
    Pattern *p = &s->pattern;
    double largest = 0, best = -INFINITY, most = -1;
    int32_t kept = -1, freed = -1;
#define EACH_UNRESOLVED EACH_ENTRY(k, p->starts, row) if (p->pivot_of[p->indices[k]] == UNRESOLVED)
#define REACH(j) (p->pairs[j] + 1 - 1.0 / (p->column_starts[(j) + 1] - p->column_starts[j]))
    EACH_UNRESOLVED if (SQUARE(s->values[k]) > largest) largest = SQUARE(s->values[k]);
    EACH_UNRESOLVED {
        const double square = SQUARE(s->values[k]);
        const int grade = square == s->one * s->one && 1e4 * square >= largest ? 2 : 4 * square >= largest;
        const double merit = grade * 0x1p32 - REACH(p->indices[k]);
        if (merit > best) best = merit, kept = p->indices[k];
    }
    /* One column at a time would take quadratic time in a long row. */
    const int all = p->state[row].degree >= LONG_ROW;
    EACH_UNRESOLVED {
        const int32_t column = p->indices[k];
        if (column == kept) continue;
        if (all) NAME(declare_free)(s, column);
        else if (REACH(column) > most) most = REACH(column), freed = column;
    }
    if (!all) NAME(declare_free)(s, freed);
#undef EACH_UNRESOLVED
#undef REACH
}

/* Whether a fair share of the rows that have lost all their columns to others follow from the pivot rows. If
   the free columns are null directions, that is what happens to the surplus rows of a tall matrix. */
static int NAME(is_promising)(const Peeling *s, int64_t m) {
    const Pattern *p = &s->pattern;
    int64_t implied = 0, independent = 0;
    for (int64_t row = 0; row < m; row++) {
        if (p->state[row].degree) continue;
        Scalar sum = 0;
        double size = 0;
        int is_pivot = 0;
        EACH_ENTRY(k, p->starts, row) {
            const Scalar term = s->values[k] * s->probes[p->indices[k]][0];
            sum += term, size += SQUARE(term), is_pivot |= p->pivot_of[p->indices[k]] == row;
        }
        if (!is_pivot) ++*(SQUARE(sum) <= 1e-10 * size + 1e-20 ? &implied : &independent);
    }
    return 6 * implied >= independent && 50 * implied >= s->freed;
}

/* Fills `pivot_of`, and `order` with the pivot columns as they were found. Returns their number; -1 if memory ran
   out; or -2 if it did not look promising after `patience` free columns.
   `one` is the size that 1 has in a matrix of whole numbers, or 0. `probes` holds n x LANES zeros. Pivots that
   keep growth `modest`, and whole numbers whole, go first. With a `discount`, it looks ahead for the columns to free. */
int NAME(peel)(int64_t m, int64_t n, const int64_t *starts, const int32_t *indices, const Scalar *values, double one,
               double growth, double modest, double floor, double noise, double discount, double most_variance,
               int64_t only_whole, int64_t patience, int64_t seed, int32_t *pivot_of, int32_t *order,
               Scalar (*probes)[LANES]) {
    Peeling s = {{starts, indices, .pivot_of = pivot_of}, values, probes, order, 0, 0, one, floor, noise, seed, NULL};
    Pattern *p = &s.pattern;
    Queue *ready = p->by_degree + 1, deferred = {malloc((m + 1) * sizeof(int32_t)), 0, 0};
    Heap waiting = {discount ? malloc((m + 2) * sizeof(Keyed)) : NULL, 0};
    if (discount) s.variances = calloc(n + 1, sizeof(double));
    const int opened = open_pattern(p, m, n) && deferred.rows &&
                       (!discount || (waiting.entries && s.variances && look_ahead(p, m, n, discount)));
    int abandoned = 0;
    /* First in, first out keeps the chains of substitution short. Looking ahead, the least growth goes first. */
    for (int32_t row = 0; opened && row >= 0;) {
        if (discount && ready->head < ready->tail) {
            row = ready->rows[ready->head++];
            if (p->state[row].degree != 1) continue;
            const double variance = NAME(variance)(&s, row);
            if (variance <= most_variance) insert(&waiting, (Keyed){variance, row});
        } else if (waiting.size || ready->head < ready->tail) {
            row = waiting.size ? take_least(&waiting) : ready->rows[ready->head++];
            if (p->state[row].degree == 1 && !NAME(try_pivot)(&s, row, modest, one > 0)) push(&deferred, row);
        } else if (deferred.head < deferred.tail) {
            row = deferred.rows[deferred.head++];
            if (p->state[row].degree == 1) NAME(try_pivot)(&s, row, growth, only_whole);
        } else if ((row = shortest_row(p)) >= 0) {
            if (s.freed >= patience) {
                if ((abandoned = !NAME(is_promising)(&s, m))) break;
                patience = INT64_MAX;
            }
            const int32_t column = best_column(p);
            if (column < 0) NAME(shorten)(&s, row);
            else NAME(declare_free)(&s, column);
        }
    }
    close_pattern(p);
    free(deferred.rows), free(waiting.entries), free(s.variances);
    return !opened ? -1 : abandoned ? -2 : s.pivots;
}

#undef Peeling
