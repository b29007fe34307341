/* Groups the columns of a sparse QR factorization into dense fronts. Callers bring all memory. */

#include <stdint.h>

/* Of the Householder reflections for a front's own columns, which pivot, and for its border. */
static double front_cost(double rows, double own, double border, double overhead) {
    const double pivots = rows < own ? rows : own, rest = rows - pivots;
    const double pivoting = 2 * pivots * (rows * own - pivots * pivots / 3);
    const double update = 4 * border * pivots * (rows - pivots / 2) + pivots * pivots * border;
    const double compression = rest > border ? 2 * border * border * (rest - border / 3) : 0;
    return overhead + 5 * pivoting + 1.5 * update + 2 * compression + 200 * rows * (own + border);
}

static int64_t rows_passed_on(int64_t rows, int64_t own, int64_t border) {
    return rows <= own ? 0 : rows - own < border ? rows - own : border;
}

/* Each column starts as a front, and takes in its children wherever one front costs less than two.

   `parent` is the elimination tree, with one root. On entry `rows` counts the rows that start in each column,
   and `own` is all ones. On return `top` is the last column of each column's front, at which `rows`, `own`
   and `costs` describe that front. `scratch` is 2 n times -1. */
void merge_fronts(int64_t n, const int32_t *parent, const int64_t *border, double overhead, int64_t *rows,
                  int64_t *own, int32_t *top, double *costs, int32_t *scratch) {
    int32_t *first_child = scratch, *sibling = scratch + n;
    for (int32_t j = 0; j < n; j++) {
        top[j] = j;
        costs[j] = front_cost(rows[j], 1, border[j], overhead);
        for (int32_t child = first_child[j]; child >= 0; child = sibling[child]) {
            const int64_t joint = rows[j] + rows[child] - rows_passed_on(rows[child], own[child], border[child]);
            const double cost = front_cost(joint, own[j] + own[child], border[j], overhead);
            if (cost <= costs[j] + costs[child]) top[child] = j, rows[j] = joint, own[j] += own[child], costs[j] = cost;
        }
        if (parent[j] < 0) continue;
        rows[parent[j]] += rows_passed_on(rows[j], own[j], border[j]);
        sibling[j] = first_child[parent[j]];
        first_child[parent[j]] = j;
    }
    for (int64_t j = n - 1; j >= 0; j--) top[j] = top[top[j]];
}
