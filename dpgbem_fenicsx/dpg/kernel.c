/* The DPG work on each cell, for any forms: the trial-to-test solve, static condensation and recovery.
 *
 * With G = RᵀR and Z = R⁻ᵀ[B | l], a cell's matrix and load are the blocks of ZᵀZ, and its residual is
 * ‖Z [u; −1]‖. Reflections eliminate the fields from Z itself, so that nothing is squared before it must be.
 * tensors.py writes the tables. Four cells are worked on at once, one in each SIMD lane. */

#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#define LANES 4
typedef double lanes __attribute__((vector_size(8 * LANES)));

enum { TESTS, FIELDS, TRACES, SOURCES, FACTORS, WORK };
enum { ONE = DIM * DIM, INVERSE_DETERMINANT, VARIABLES };

/* The variables K = J⁻¹, 1 and 1/det J of one cell. Returns |det J|. */
static double geometry(const double *x, double unit, lanes *variables, int lane)
{
    double J[3][3] = {{1, 0, 0}, {0, 1, 0}, {0, 0, 1}}, adjugate[3][3], det = 0;
    for (int i = 0; i < DIM; i++)
        for (int a = 0; a < DIM; a++)
            J[i][a] = (x[(a + 1) * DIM + i] - x[i]) / unit;
    for (int a = 0; a < 3; a++)
        for (int i = 0; i < 3; i++)
            adjugate[a][i] = J[(i + 1) % 3][(a + 1) % 3] * J[(i + 2) % 3][(a + 2) % 3]
                           - J[(i + 1) % 3][(a + 2) % 3] * J[(i + 2) % 3][(a + 1) % 3];
    for (int i = 0; i < 3; i++)
        det += adjugate[0][i] * J[i][0];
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
            row[b + c] = sum[c] * volume;                                              \
    }

static void condense(const lanes *Y, int64_t rows, int64_t width, int64_t traces, lanes volume, int active,
                     lanes *restrict row, double *matrices, double *loads)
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

/* Without `known` traces: write condensed matrices and loads. With them: write fields and squared residuals. */
int cells(const int64_t *sizes, int64_t block_count, const int64_t *blocks, int64_t product_count,
          const int64_t *products, const double *product_weights, int64_t entry_count, const int64_t *entries,
          const double *entry_weights, int64_t count, const double *corners, double unit, const double *sources,
          const double *known, double *first_result, double *second_result)
{
    const int64_t tests = sizes[TESTS], fields = sizes[FIELDS], traces = sizes[TRACES], width = fields + traces + 1;
    const int64_t cleared = sizes[WORK] + sizes[FACTORS];
    lanes *Z = aligned_alloc(sizeof(lanes), (cleared + 1 + sizes[SOURCES] + sizes[WORK]) * sizeof(lanes));
    if (!Z)
        return 1;
    lanes *factors = Z + sizes[WORK], *source = Z + cleared + 1, *scratch = source + sizes[SOURCES];
    source[-1] = (lanes){0} + 1;

    for (int64_t first = 0; first < count; first += LANES) {
        const int active = count - first < LANES ? count - first : LANES;
        lanes variables[VARIABLES], volume;
        for (int lane = 0; lane < LANES; lane++) {
            const int64_t cell = first + (lane < active ? lane : 0);
            volume[lane] = geometry(corners + cell * (DIM + 1) * DIM, unit, variables, lane);
            for (int64_t k = 0; k < sizes[SOURCES]; k++)
                source[k][lane] = sources[cell * sizes[SOURCES] + k];
        }
        memset(Z, 0, cleared * sizeof(lanes));
        for (const int64_t *p = products; p < products + 3 * product_count; p += 3)
            factors[p[0]] += product_weights[(p - products) / 3] * variables[p[1]] * variables[p[2]];
        for (int64_t e = 0; e < entry_count; e++)
            Z[entries[3 * e]] += entry_weights[e] * factors[entries[3 * e + 1]] * source[entries[3 * e + 2]];

        for (const int64_t *block = blocks; block < blocks + 4 * block_count; block += 4)
            trial_to_test(Z + block[3], block[1], block[2], Z + block[0] * width, width, scratch);
        for (int64_t j = 0; j < fields; j++)
            reflect(Z + j * width, Z + (j + 1) * width, tests - j - 1, width, j, scratch);

        if (!known) {
            condense(Z + fields * width + fields, tests - fields, width, traces, volume, active, scratch,
                     first_result + first * traces * traces, second_result + first * traces);
            continue;
        }
        for (int lane = 0; lane < LANES; lane++)
            for (int64_t k = 0; k <= traces; k++)
                scratch[fields + k][lane] = k < traces && lane < active ? known[(first + lane) * traces + k] : -1;
        const lanes square = volume * recover(Z, tests, fields, width, scratch);
        for (int lane = 0; lane < active; lane++) {
            for (int64_t k = 0; k < fields; k++)
                first_result[(first + lane) * fields + k] = scratch[k][lane];
            second_result[first + lane] = square[lane];
        }
    }
    free(Z);
    return 0;
}
