/* Importance sampling of humpback stock B, model 1, by the backwards method, on one thread.
 *
 *   cc -O2 -o humpback_sir humpback_sir.c -lm
 *   ./humpback_sir DATA_DIR DRAWS SEED
 */
#define _XOPEN_SOURCE 700
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

enum { FIRST_YEAR = 1900, TARGET_YEAR = 2003, LAST_YEAR = 2010, YEARS = LAST_YEAR - FIRST_YEAR + 1 };
enum { SERIES = 2, MAX_CELLS = 256, LINE = 256, REPEATS = 5 };
enum { R, K, N_LAST, QUANTITIES };

static const char *const SERIES_NAMES[SERIES] = {"gabon_photo", "gabon_genetic"};
static const char *const QUANTITY_NAMES[QUANTITIES] = {"r", "K", "N_2010"};
static const double Z = 2.39, MORTALITY = 0.03, R_MAX = 0.106, TARGET = 7196, LOG_TARGET_RANGE = 0.72;
static const double FLOOR = 368, TOLERANCE = 1e-10;

/* A cell of a recapture table. Its expected count is pairs / N(year). */
typedef struct {
    int year;
    double pairs, recaptures;
} Cell;

typedef struct {
    double catches[YEARS], total_catch;
    Cell cells[MAX_CELLS];
    int n_cells;
} Data;

typedef struct {
    double value[QUANTITIES], nll;
} Draw;

typedef struct {
    double value, weight;
} Weighted;

static void fail(const char *problem, const char *detail) {
    fprintf(stderr, "%s: %s\n", problem, detail);
    exit(2);
}

/* Opens a CSV file and skips its header. */
static FILE *open_table(const char *dir, const char *name) {
    char path[4096], header[LINE];
    snprintf(path, sizeof path, "%s/%s", dir, name);
    FILE *file = fopen(path, "r");
    if (!file || !fgets(header, LINE, file)) fail("cannot read", path);
    return file;
}

static int year_index(int year, const char *line) {
    if (year < FIRST_YEAR || year > LAST_YEAR) fail("year out of range", line);
    return year - FIRST_YEAR;
}

/* The index of a Gabon series, or -1 for any other. */
static int series_index(const char *name) {
    for (int s = 0; s < SERIES; s++)
        if (strcmp(name, SERIES_NAMES[s]) == 0) return s;
    return -1;
}

static void read_data(const char *dir, Data *data) {
    char line[LINE], name[LINE];
    double count, captured[SERIES][YEARS] = {{0}};
    int year, later, s;

    FILE *file = open_table(dir, "catches.csv");
    while (fgets(line, LINE, file)) {
        if (sscanf(line, "%d,%*[^,],%lf", &year, &count) != 2) fail("bad catch", line);
        data->catches[year_index(year, line)] += count;
        data->total_catch += count;
    }
    fclose(file);

    file = open_table(dir, "captures.csv");
    while (fgets(line, LINE, file)) {
        if (sscanf(line, "%[^,],%*[^,],%d,%lf", name, &year, &count) != 3) fail("bad capture", line);
        if ((s = series_index(name)) >= 0) captured[s][year_index(year, line)] = count;
    }
    fclose(file);

    file = open_table(dir, "recaptures.csv");
    while (fgets(line, LINE, file)) {
        int fields = sscanf(line, "%[^,],%d,%d,%lf", name, &year, &later, &count);
        if (fields < 3) fail("bad recapture", line);
        if (fields == 3 || (s = series_index(name)) < 0) continue; /* an empty cell is missing, not zero */
        if (data->n_cells == MAX_CELLS) fail("too many recaptures", line);
        int first = year_index(year, line), second = year_index(later, line);
        double pairs = captured[s][first] * captured[s][second] * exp(-MORTALITY * (second - first));
        data->cells[data->n_cells++] = (Cell){second, pairs, count};
    }
    fclose(file);
}

static double step(double n, double r, double k, double caught) { return n + r * n * (1 - pow(n / k, Z)) - caught; }

/* Abundance in the target year; not positive after a crash. */
static double abundance_at_target(const Data *data, double r, double k) {
    double n = k;
    for (int t = 0; t < TARGET_YEAR - FIRST_YEAR && n > 0; t++) n = step(n, r, k, data->catches[t]);
    return n;
}

/* The stock never exceeds K, nor falls below K less all catches, which brackets the root. */
static double solve_k(const Data *data, double r, double target) {
    double low = target, high = target + data->total_catch;
    while (high - low > TOLERANCE * high) {
        double middle = (low + high) / 2;
        if (abundance_at_target(data, r, middle) < target) low = middle;
        else high = middle;
    }
    return (low + high) / 2;
}

/* A draw that falls below the floor has an infinite nll, and so no weight. */
static Draw evaluate(const Data *data, double r, double target) {
    double k = solve_k(data, r, target), n[YEARS] = {k}, nll = 0;
    for (int t = 1; t < YEARS; t++) {
        n[t] = step(n[t - 1], r, k, data->catches[t - 1]);
        if (n[t] < FLOOR) return (Draw){{r, k, 0}, INFINITY};
    }
    for (int i = 0; i < data->n_cells; i++) {
        const Cell *cell = &data->cells[i];
        double expected = cell->pairs / n[cell->year];
        nll += expected - cell->recaptures * log(expected);
    }
    return (Draw){{r, k, n[YEARS - 1]}, nll};
}

/* Fills draws from the prior, and their weights, which sum to one. */
static void sample(const Data *data, long seed, long count, Draw *draws, double *weights) {
    double best = INFINITY, total = 0;
    srand48(seed);
    for (long i = 0; i < count; i++) {
        double r = R_MAX * drand48();
        double target = TARGET * exp(LOG_TARGET_RANGE * (2 * drand48() - 1));
        draws[i] = evaluate(data, r, target);
        best = fmin(best, draws[i].nll);
    }
    if (isinf(best)) fail("no draw stays above the floor", "raise DRAWS");
    for (long i = 0; i < count; i++) total += weights[i] = exp(best - draws[i].nll);
    for (long i = 0; i < count; i++) weights[i] /= total;
}

static int by_value(const void *a, const void *b) {
    double x = ((const Weighted *)a)->value, y = ((const Weighted *)b)->value;
    return (x > y) - (x < y);
}

static double weighted_median(Weighted *items, long count) {
    qsort(items, count, sizeof *items, by_value);
    long i = 0;
    for (double below = items[0].weight; below < 0.5 && i < count - 1; below += items[i].weight) i++;
    return items[i].value;
}

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + 1e-9 * time.tv_nsec;
}

static double peak_mb(void) {
    char line[LINE];
    double kb = NAN;
    FILE *file = fopen("/proc/self/status", "r");
    if (!file) return NAN;
    while (fgets(line, LINE, file)) sscanf(line, "VmHWM: %lf", &kb);
    fclose(file);
    return kb / 1024;
}

static long parse_integer(const char *text) {
    char *end;
    long value = strtol(text, &end, 10);
    if (end == text || *end) fail("not an integer", text);
    return value;
}

int main(int argc, char **argv) {
    if (argc != 4) fail("Usage", "humpback_sir DATA_DIR DRAWS SEED");
    long count = parse_integer(argv[2]), seed = parse_integer(argv[3]);
    if (count < 1) fail("DRAWS must be positive", argv[2]);
    static Data data;
    read_data(argv[1], &data);

    Draw *draws = calloc(count, sizeof *draws);
    double *weights = calloc(count, sizeof *weights);
    Weighted *items = calloc(count, sizeof *items);
    if (!draws || !weights || !items) fail("not enough memory for DRAWS", argv[2]);

    printf("draws_per_s");
    for (int repeat = 0; repeat < REPEATS; repeat++) {
        double start = now();
        sample(&data, seed, count, draws, weights);
        printf(" %.15g", count / (now() - start));
    }

    double squares = 0;
    for (long i = 0; i < count; i++) squares += weights[i] * weights[i];
    printf("\ness %.15g\n", 1 / squares);
    for (int q = 0; q < QUANTITIES; q++) {
        for (long i = 0; i < count; i++) items[i] = (Weighted){draws[i].value[q], weights[i]};
        printf("median_%s %.15g\n", QUANTITY_NAMES[q], weighted_median(items, count));
    }

    Draw check = evaluate(&data, 0.06, TARGET);
    printf("check_K %.15g\ncheck_nll %.15g\npeak_mb %.15g\n", check.value[K], check.nll, peak_mb());
    free(draws);
    free(weights);
    free(items);
    return 0;
}
