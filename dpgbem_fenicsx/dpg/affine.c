/* The DPG work on affine simplices, for any forms: the trial-to-test solve, static condensation and recovery.
 *
 * With G = RᵀR and Z = R⁻ᵀ[B | l], a cell's matrix and load are the blocks of ZᵀZ, and its residual is
 * ‖Z [u; −1]‖. Reflections eliminate the fields from Z itself, so that nothing is squared before it must be.
 * affine_tables.py writes the tables. Several cells are worked on at once, one in each SIMD lane. */

#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#include "adjugate.h"
#include "support/lanes.h"

enum { TESTS, FIELDS, TRACES, SOURCES, FACTORS, WORK };
enum { ONE = DIM * DIM, INVERSE_DETERMINANT, VARIABLES };

/* The variables K = J⁻¹, 1 and 1/det J of one cell. Returns |det J|. */
static double geometry(const double *x, double unit, lanes *variables, int lane)
{
    double J[3][3] = {{1, 0, 0}, {0, 1, 0}, {0, 0, 1}}, adjugate[3][3];
    for (int i = 0; i < DIM; i++)
        for (int a = 0; a < DIM; a++)
            J[i][a] = (x[(a + 1) * DIM + i] - x[i]) / unit;
    const double det = take_adjugate(J, adjugate);
    for (int a = 0; a < DIM; a++)
        for (int i = 0; i < DIM; i++)
            variables[a * DIM + i][lane] = adjugate[a][i] / det;
    variables[ONE][lane] = 1;
    variables[INVERSE_DETERMINANT][lane] = 1 / det;
    return fabs(det);
}

/* Apply the reflection to COUNT columns from k on. A constant COUNT keeps the sums in registers. */
#define REFLECT_COLUMNS(COUNT)                                        \
    for (; k + COUNT <= width; k += COUNT) {                          \
        lanes sum[COUNT];                                             \
        for (int c = 0; c < COUNT; c++)                               \
            sum[c] = head * pivot[k + c];                             \
        for (int64_t i = 0; i < count; i++)                           \
            for (int c = 0; c < COUNT; c++)                           \
                sum[c] += column[i] * rows[i * width + k + c];        \
        for (int c = 0; c < COUNT; c++) {                             \
            sum[c] *= scale;                                          \
            pivot[k + c] += sum[c] * head;                            \
        }                                                             \
        for (int64_t i = 0; i < count; i++)                           \
            for (int c = 0; c < COUNT; c++)                           \
                rows[i * width + k + c] += sum[c] * column[i];        \
    }

/* A Householder reflection that moves column j of `count` rows into the row `pivot`. */
static void reflect(lanes *restrict pivot, lanes *restrict rows, int64_t count, int64_t width, int64_t j,
                    lanes *restrict column)
{
    lanes length = pivot[j] * pivot[j];
    for (int64_t i = 0; i < count; i++) {
        column[i] = rows[i * width + j];
        length += column[i] * column[i];
    }
    for (int lane = 0; lane < LANES; lane++)
        length[lane] = -copysign(sqrt(length[lane]), pivot[j][lane]);
    const lanes head = pivot[j] - length, scale = 1 / (length * head);
    pivot[j] = length;
    int64_t k = j + 1;
    REFLECT_COLUMNS(6)
    REFLECT_COLUMNS(3)
    REFLECT_COLUMNS(1)
}

/* Overwrite the rows Z of one test function with R⁻ᵀZ. Columns that it does not meet are skipped. */
static void trial_to_test(lanes *restrict R, int64_t size, int64_t extra, lanes *restrict Z, int64_t width,
                          lanes *restrict column)
{
    for (int64_t j = 0; j < size; j++)
        reflect(R + j * size, R + size * size, extra, size, j, column);
    for (int64_t j = 0; j < size; j++)
        column[j] = 1 / R[j * size + j];
    for (int64_t k = 0; k < width; k++) {
        int used = 0;
        for (int64_t j = 0; j < size && !used; j++)
            for (int lane = 0; lane < LANES; lane++)
                used |= Z[j * width + k][lane] != 0;
        for (int64_t j = 0; j < size && used; j++) {
            const lanes value = Z[j * width + k] *= column[j];
            for (int64_t i = j + 1; i < size; i++)
                Z[i * width + k] -= R[j * size + i] * value;
        }
    }
}

/* Entries (a, b) to (a, b + COUNT − 1) of YᵀY, where Y is what the fields leave of Z. */
#define GRAM_COLUMNS(COUNT)                                                            \
    for (; b + COUNT <= traces + 1; b += COUNT) {                                      \
        lanes sum[COUNT] = {0};                                                        \
        for (int64_t i = 0; i < rows; i++)                                             \
            for (int c = 0; c < COUNT; c++)                                            \
                sum[c] += Y[i * width + a] * Y[i * width + b + c];                     \
        for (int c = 0; c < COUNT; c++)                                                \
            row[b + c] = sum[c] * volume * scales[a] * scales[b + c];                  \
    }

static void condense(const lanes *Y, int64_t rows, int64_t width, int64_t traces, lanes volume, const lanes *scales,
                     int active, lanes *restrict row, double *matrices, double *loads)
{
    for (int64_t a = 0; a < traces; a++) {
        int64_t b = a;
        GRAM_COLUMNS(6)
        GRAM_COLUMNS(3)
        GRAM_COLUMNS(1)
        for (int lane = 0; lane < active; lane++) {
            double *matrix = matrices + lane * traces * traces;
            for (b = a; b < traces; b++)
                matrix[a * traces + b] = matrix[b * traces + a] = row[b][lane];
            loads[lane * traces + a] = row[traces][lane];
        }
    }
}

/* The first field, which is the mean of u, as a combination of [traces; 1]. */
static void mean_of_u(const lanes *Z, int64_t fields, int64_t width, const lanes *scales, int active,
                      lanes *restrict y, double *means)
{
    for (int64_t k = 0; k < width; k++) {
        lanes sum = (lanes){0} + (k == 0);
        for (int64_t i = 0; i < k && i < fields; i++)
            sum -= Z[i * width + k] * y[i];
        if (k < fields)
            y[k] = sum / Z[k * width + k];
        for (int lane = 0; lane < active && k >= fields; lane++)
            means[lane * (width - fields) + k - fields] = (k + 1 < width ? sum * scales[k - fields] : -sum)[lane];
    }
}

/* Complete x = [fields; traces; −1] by back substitution. Returns the squared residual. */
static lanes recover(const lanes *Z, int64_t tests, int64_t fields, int64_t width, lanes *x)
{
    lanes square = {0};
    for (int64_t i = tests - 1; i >= 0; i--) {
        lanes sum = {0};
        for (int64_t k = i < fields ? i + 1 : fields; k < width; k++)
            sum += Z[i * width + k] * x[k];
        if (i < fields)
            x[i] = -sum / Z[i * width + i];
        else
            square += sum * sum;
    }
    return square;
}

/* Fill Z = R⁻ᵀ[B | l] for the cells from `first` on, and eliminate the fields. Returns |det J|. */
static lanes eliminate(const tables *t, const cells *c, int64_t first, int active, lanes *Z, lanes *scales, lanes *scratch)
{
    const int64_t *sizes = t->sizes, traces = sizes[TRACES], width = sizes[FIELDS] + traces + 1;
    lanes *factors = Z + sizes[WORK], *source = factors + sizes[FACTORS] + 1, *monomials = scratch;
    lanes variables[VARIABLES], volume;
    source[-1] = scales[traces] = (lanes){0} + 1;
    for (int lane = 0; lane < LANES; lane++) {
        const int64_t cell = first + (lane < active ? lane : 0);
        volume[lane] = geometry(c->corners + cell * (DIM + 1) * DIM, c->unit, variables, lane);
        for (int64_t k = 0; k < sizes[SOURCES]; k++)
            source[k][lane] = c->sources[cell * sizes[SOURCES] + k];
        for (int64_t k = 0; k < c->powers; k++)
            monomials[k][lane] = c->monomials[cell * c->powers + k];
        for (int64_t k = 0; k < traces; k++)
            scales[k][lane] = c->scales[cell * traces + k];
    }
    memset(Z, 0, (sizes[WORK] + sizes[FACTORS]) * sizeof(lanes));
    for (int64_t k = 0; k < t->product_count; k++) {
        const int64_t *p = t->products + 4 * k;
        factors[p[0]] += t->product_weights[k] * variables[p[1]] * variables[p[2]] * monomials[p[3]];
    }
    const int64_t *entries = t->entries;
    for (int64_t e = 0; e < t->entry_count; e++)
        Z[entries[3 * e]] += t->entry_weights[e] * factors[entries[3 * e + 1]] * source[entries[3 * e + 2]];

    for (const int64_t *block = t->blocks; block < t->blocks + 4 * t->block_count; block += 4)
        trial_to_test(Z + block[3], block[1], block[2], Z + block[0] * width, width, scratch);
    for (int64_t j = 0; j < sizes[FIELDS]; j++)
        reflect(Z + j * width, Z + (j + 1) * width, sizes[TESTS] - j - 1, width, j, scratch);
    return volume;
}

/* Z with its factors and sources, then the scales, then scratch space. */
static lanes *workspace(const int64_t *sizes, lanes **scales, lanes **scratch)
{
    const int64_t before = sizes[WORK] + sizes[FACTORS] + 1 + sizes[SOURCES];
    lanes *Z = aligned_alloc(sizeof(lanes), (before + sizes[TRACES] + 1 + sizes[WORK]) * sizeof(lanes));
    *scales = Z ? Z + before : Z;
    *scratch = Z ? *scales + sizes[TRACES] + 1 : Z;
    return Z;
}

int condense_cells(const tables *t, const cells *c, const double *weights, double *matrices, double *loads, double *means)
{
    const int64_t fields = t->sizes[FIELDS], traces = t->sizes[TRACES], width = fields + traces + 1;
    lanes *scales, *scratch, *Z = workspace(t->sizes, &scales, &scratch);
    if (!Z)
        return 1;
    for (int64_t first = 0; first < c->count; first += LANES) {
        const int active = c->count - first < LANES ? c->count - first : LANES;
        lanes volume = eliminate(t, c, first, active, Z, scales, scratch);
        for (int lane = 0; lane < active; lane++)
            volume[lane] *= weights[first + lane];
        condense(Z + fields * width + fields, t->sizes[TESTS] - fields, width, traces, volume, scales, active, scratch,
                 matrices + first * traces * traces, loads + first * traces);
        mean_of_u(Z, fields, width, scales, active, scratch, means + first * (traces + 1));
    }
    free(Z);
    return 0;
}

int recover_cells(const tables *t, const cells *c, const double *known, double *values, double *squares)
{
    const int64_t fields = t->sizes[FIELDS], traces = t->sizes[TRACES], width = fields + traces + 1;
    lanes *scales, *scratch, *Z = workspace(t->sizes, &scales, &scratch);
    if (!Z)
        return 1;
    for (int64_t first = 0; first < c->count; first += LANES) {
        const int active = c->count - first < LANES ? c->count - first : LANES;
        const lanes volume = eliminate(t, c, first, active, Z, scales, scratch);
        for (int lane = 0; lane < LANES; lane++)
            for (int64_t k = 0; k <= traces; k++)
                scratch[fields + k][lane] =
                    k < traces && lane < active ? known[(first + lane) * traces + k] * scales[k][lane] : -1;
        const lanes square = volume * recover(Z, t->sizes[TESTS], fields, width, scratch);
        for (int lane = 0; lane < active; lane++) {
            for (int64_t k = 0; k < fields; k++)
                values[(first + lane) * fields + k] = scratch[k][lane];
            squares[first + lane] = square[lane];
        }
    }
    free(Z);
    return 0;
}
