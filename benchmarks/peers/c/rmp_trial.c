/* The IWC's trial F2-T1-D1 under the Catch Limit Algorithm, on one thread, with jaxwhale's quadrature. */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/resource.h>
#include <time.h>

enum { AGES = 21, PAST = 30, YEARS = 100, SURVEYS = 20, RATES = 16, SIZES = 128, REPEATS = 3 };
static double A, z, K, survival[AGES], ogive[AGES], unfished[AGES], birth_rate, older_K, node[RATES], span[RATES];

typedef struct { double recruited[AGES], others[AGES]; } Stock;
typedef struct { int count, year[SURVEYS]; double log_estimate[SURVEYS], precision[SURVEYS]; } Surveys;

static double uniform(void) { return 1 - drand48(); }
static double normal(void) { return sqrt(-2 * log(uniform())) * cos(2 * M_PI * uniform()); }

static int poisson(double mean) {
  int count = 0;
  for (double term = exp(-mean), left = drand48(); (left -= term) > 0 && count < 160; term *= mean / ++count) {}
  return count;
}

static void set_up(void) {
  double mature = 0;
  for (int a = 0; a < AGES; a++) {
    survival[a] = exp(-0.04 - 0.03 * fmax(a - 4, 0) / 16);
    ogive[a] = a == 0 ? 0 : a > 18 ? 1 : 1 / (1 + exp(-(a - 7) / 1.2));
    unfished[a] = a == 0 ? 1 : unfished[a - 1] * survival[a - 1] / (a == AGES - 1 ? 1 - survival[a] : 1);
    mature += ogive[a] * unfished[a];
  }
  birth_rate = 1 / mature;
  for (int a = 0; a < AGES; a++) older_K += (unfished[a] *= K / mature) * (a > 0);
  for (int i = 0; i < RATES; i++) { /* Gauss-Legendre nodes, by Newton's method */
    double x = cos(M_PI * (i + 0.75) / (RATES + 0.5)), slope = 1;
    for (int step = 0; step < 20; step++) {
      double now = x, before = 1;
      for (int n = 2; n <= RATES; n++) {
        double next = ((2 * n - 1) * x * now - (n - 1) * before) / n;
        before = now, now = next;
      }
      slope = RATES * (x * now - before) / (x * x - 1);
      x -= now / slope;
    }
    node[i] = 0.025 * (x + 1), span[i] = 2 / ((1 - x * x) * slope * slope);
  }
}

/* Returns the mature stock. */
static double advance(Stock *stock, double catch) {
  double *R = stock->recruited, *U = stock->others, exposed = 0, mature = 0;
  for (int a = 0; a < AGES; a++) exposed += R[a];
  double spared = fmax(1 - catch / exposed, 0), oldest = spared * survival[AGES - 1] * R[AGES - 1];
  for (int a = AGES - 1; a > 0; a--) {
    double joining = a > 18 ? 1 : (ogive[a] - ogive[a - 1]) / (1 - ogive[a - 1]);
    R[a] = survival[a - 1] * (spared * R[a - 1] + joining * U[a - 1]) + (a == AGES - 1) * oldest;
    U[a] = survival[a - 1] * (1 - joining) * U[a - 1];
    mature += ogive[a] * (R[a] + U[a]);
  }
  U[0] = fmax(0, birth_rate * mature * (1 + A * (1 - pow(mature / K, z))));
  return mature;
}

static void survey(const Stock *stock, int year, int noisy, Surveys *seen) {
  double older = 0, scatter = !noisy;
  for (int a = 1; a < AGES; a++) older += stock->recruited[a] + stock->others[a];
  double count = older / (0.025 * older_K), error = noisy ? sqrt(log(1.12)) * normal() : 0;
  if (noisy) count = fmax(poisson(count), 1); /* a zero has a chance of 1e-8 in this trial */
  for (int i = 0; noisy && i < 19; i++) scatter += pow(normal(), 2) / 19;
  seen->year[seen->count] = year;
  seen->log_estimate[seen->count] = log(0.025 * older_K * count) + error;
  seen->precision[seen->count++] = 1 / (log1p(0.02 + 0.012 / (0.025 * count)) * scatter);
}

static void least_K(const double *catches, int years, double total, double largest, double *least) {
  double high[RATES], low[RATES], depletion[RATES], per_whale[RATES];
  for (int i = 0; i < RATES; i++) high[i] = log(1.01 * total), low[i] = log(largest / 2);
  for (int step = 0; step < 30; step++) {
    for (int i = 0; i < RATES; i++) depletion[i] = 1, per_whale[i] = exp(-(high[i] + low[i]) / 2);
    for (int t = 0; t < years; t++)
      for (int i = 0; i < RATES; i++) {
        double D = depletion[i], next = D + 1.4184 * node[i] * D * (1 - D * D) - catches[t] * per_whale[i];
        depletion[i] = next > 0 ? next : 0;
      }
    for (int i = 0; i < RATES; i++) *(depletion[i] > 0 ? high + i : low + i) = (high[i] + low[i]) / 2;
  }
  for (int i = 0; i < RATES; i++) least[i] = exp(high[i]);
}

static double value[RATES][SIZES], weight[RATES][SIZES];

static double weight_below(double level) {
  double sum = 0;
  for (int i = 0; i < RATES; i++)
    for (int j = 0; j + 1 < SIZES; j++) {
      if (value[i][j + 1] <= level) sum += weight[i][j];
      else if (value[i][j] < level) sum += weight[i][j] * (level - value[i][j]) / (value[i][j + 1] - value[i][j]);
    }
  return sum;
}

static double catch_limit(const double *catches, int years, const Surveys *seen) {
  double total = 0, largest = 0, precision = 0, most = 0, least[RATES], all = 0, top = 0;
  for (int t = 0; t < years; t++) total += catches[t], largest = fmax(largest, catches[t]);
  for (int s = 0; s < seen->count; s++) precision += seen->precision[s], most = fmax(most, exp(seen->log_estimate[s]));
  least_K(catches, years, total, largest, least);
  for (int i = 0; i < RATES; i++) {
    double r = 1.4184 * node[i], step = (log(100 * fmax(most, total) / least[i]) + 10) / (SIZES - 1), density[SIZES];
    double per_whale[SIZES], D[SIZES], slope[SIZES] = {0}, squares[SIZES] = {0}, linear[SIZES] = {0};
    for (int j = 0; j < SIZES; j++) per_whale[j] = 1 / (least[i] * (1 + exp(-10 + step * j))), D[j] = 1;
    for (int t = 0, s = 0; t < years; t++) {
      if (s < seen->count && seen->year[s] == t) {
        for (int j = 0; j < SIZES; j++) {
          double miss = seen->log_estimate[s] - log(D[j] / per_whale[j]);
          squares[j] += seen->precision[s] * miss * miss, linear[j] += seen->precision[s] * miss;
        }
        s++;
      }
      for (int j = 0; j < SIZES; j++) {
        double taken = catches[t] * per_whale[j], crowding = r * D[j] * D[j];
        slope[j] = slope[j] * (1 + r - 3 * crowding) + taken;
        D[j] = D[j] * (1 + r - crowding) - taken;
      }
    }
    for (int j = 0; j < SIZES; j++) {
      double centre = linear[j] / precision, variance = 16 / precision;
      double within = erfc((centre + variance - log(1.6667)) / sqrt(2 * variance));
      density[j] = exp(centre - (squares[j] - linear[j] * centre) / 32) * within * slope[j] * (1 - least[i] * per_whale[j]);
      top = fmax(top, value[i][j] = node[i] / per_whale[j] * fmax(D[j], 0.54) * (D[j] - 0.54));
    }
    for (int j = 0; j + 1 < SIZES; j++) all += weight[i][j] = (density[j] + density[j + 1]) * step * span[i];
  }
  if (weight_below(0) >= 0.402 * all) return 0;
  double high = log(top), low = high - 32;
  for (int step = 0; step < 18; step++) *(weight_below(exp((high + low) / 2)) < 0.402 * all ? &low : &high) = (high + low) / 2;
  return 3 * exp((high + low) / 2);
}

static void replicate(int noisy, double *total, double *final) {
  double catches[PAST + YEARS], limit = 1;
  Surveys seen = {0};
  Stock stock;
  for (int a = 0; a < AGES; a++) stock.others[a] = unfished[a] - (stock.recruited[a] = unfished[a] * ogive[a]);
  *total = 0;
  for (int t = 0; t < PAST + YEARS; t++) {
    if (t >= PAST && t % 5 == 0) limit = catch_limit(catches, t, &seen);
    if (t >= PAST - 1 && t % 5 == 4 && seen.count < SURVEYS) survey(&stock, t, noisy, &seen);
    *final = advance(&stock, catches[t] = limit) / K;
    *total += (t >= PAST) * limit / K;
  }
}

static int rising(const void *a, const void *b) { return (*(double *)a > *(double *)b) - (*(double *)a < *(double *)b); }

static double median(double *values, int count) {
  qsort(values, count, sizeof(double), rising);
  return (values[count / 2] + values[(count - 1) / 2]) / 2;
}

int main(int argc, char **argv) {
  if (argc != 5) return fprintf(stderr, "usage: rmp_trial A Z K REPLICATES\n"), 2;
  A = atof(argv[1]), z = atof(argv[2]), K = atof(argv[3]);
  int count = atoi(argv[4]);
  double *totals = calloc(count, sizeof(double)), *finals = calloc(count, sizeof(double));
  set_up();
  replicate(0, totals, finals);
  printf("check_catch %.9f\ncheck_final %.9f\ntrial_s", *totals, *finals);
  for (int repeat = 0; repeat < REPEATS; repeat++) {
    clock_t start = clock();
    for (int i = 0; i < count; i++) replicate(1, totals + i, finals + i);
    printf(" %f", (double)(clock() - start) / CLOCKS_PER_SEC);
  }
  struct rusage usage;
  getrusage(RUSAGE_SELF, &usage);
  printf("\ncatch_median %f\nfinal_median %f\n", median(totals, count), median(finals, count));
  printf("peak_mb %f\n", usage.ru_maxrss / 1024.0);
  return 0;
}
