// Posterior of the four-area fin whale model, with the shortcuts of tmb/egi_lean.cpp.
// Areas are EG, WI, EI, FE, and years count from 1 in 1883.
functions {
  // Column k says where the whales of area k go. The westward rates keep the unexploited stock in balance.
  matrix movement(vector east, vector K) {
    matrix[4, 4] move = diag_matrix(rep_vector(1, 4));
    for (k in 1:3) {
      real west = east[k] * K[k] / K[k + 1];
      move[k + 1, k] = east[k];
      move[k, k + 1] = west;
      move[k, k] -= east[k];
      move[k + 1, k + 1] -= west;
    }
    return move;
  }

  // Poisson log-likelihood of recaptures, without the factorial. Expecting none is valid where none were seen.
  real recapture_log_likelihood(row_vector seen, row_vector expected) {
    real total = -sum(expected);
    for (v in 1:cols(seen)) {
      if (seen[v] > 0) total += seen[v] * log(expected[v]);
    }
    return total;
  }
}
data {
  int<lower=1> years;
  vector[4] male_catch[years];
  vector[4] female_catch[years];

  int<lower=1, upper=years> first_mark;
  int<lower=first_mark, upper=years> last_mark;
  row_vector[3] marked[years];  // by marking area, as are the next three
  row_vector[3] same_season[years];
  row_vector[3] male_recaptures[years];
  row_vector[3] female_recaptures[years];

  int<lower=1> indices;
  int<lower=1, upper=years> cpue_year[indices];
  int<lower=1, upper=4> cpue_area[indices];
  vector[indices] log_cpue;
  matrix[indices, indices] cpue_precision;  // of the residuals, with each series' mean (its ln q) projected out

  int<lower=1> surveys;
  int<lower=1, upper=years> survey_year[surveys];
  row_vector[4] survey_areas[surveys];
  vector[surveys] survey_estimate;
  vector[surveys] survey_cv;
  real<lower=0> survey_weight;
}
transformed data {
  real lambda_2 = 0.2;
  real max_west = 0.75;
  vector[7] all_ages = rep_vector(1, 7);
}
parameters {
  // The limit on westward rates is written as bounds on K_EI, lambda_1 and lambda_3. The prior stays flat over the
  // allowed region, and the sampler meets no wall there.
  real<lower=100, upper=30000> K_EG;
  real<lower=100, upper=30000> K_WI;
  real<lower=fmax(100, lambda_2 * K_WI / max_west), upper=30000> K_EI;
  real<lower=100, upper=30000> K_FE;
  real<lower=0, upper=0.383> r;
  real<lower=0.0001, upper=fmin(0.2, max_west * K_WI / K_EG)> lambda_1;
  real<lower=0.0001, upper=fmin(0.2, max_west * K_FE / K_EI)> lambda_3;
  real<lower=0.0001, upper=0.2> M;
  real<lower=0, upper=0.8> tau;
  real<lower=0.2, upper=1> xi;
}
model {
  vector[4] K = [K_EG, K_WI, K_EI, K_FE]';
  matrix[4, 4] move = movement([lambda_1, lambda_2, lambda_3]', K);
  real s = exp(-M);
  real mark_survival = exp(-M - tau);
  row_vector[10] survival_to = exp(-M * [1, 2, 3, 4, 5, 6, 7, 8, 9, 10]);
  real most_calves = (1 - s) / survival_to[10] + r / 2;  // of each sex per mature female, in an empty area
  real half_r = r / 2;
  vector[4] born = K * ((1 - s) / (survival_to[4] + survival_to[5]));

  vector[4] calves[years + 5];  // of each sex: those aged a in year t are calves[t + 4 - a]
  vector[4] recruited[years];
  vector[4] males = born * (survival_to[5] / (1 - s));  // ages 5+
  matrix[4, 7] females = born * survival_to[4:10];  // ages 4 to 9, and 10+
  matrix[4, 3] male_marks = rep_matrix(0, 4, 3);  // area x marking area
  matrix[4, 3] female_marks = rep_matrix(0, 4, 3);
  vector[indices] cpue_residual;
  vector[surveys] surveyed;

  females[, 7] = col(females, 7) / (1 - s);
  for (t in 1:5) calves[t] = born;

  for (t in 1:years) {
    vector[4] all_females = females * all_ages;
    vector[4] moved_males = move * males;
    vector[4] males_left = moved_males - male_catch[t];
    vector[4] female_F = female_catch[t] ./ (move * all_females);
    matrix[4, 4] female_step = diag_pre_multiply(s * (1 - female_F), move);
    matrix[4, 7] older = female_step * females;
    if (min(males_left) < 0 || max(female_F) > 1) reject("a catch exceeds the recruited stock in year ", 1882 + t);

    recruited[t] = males + all_females;
    for (k in 1:4) calves[t + 5, k] = females[k, 7] * (most_calves - half_r * (recruited[t, k] / K[k])^1.98);

    if (t >= first_mark && t <= last_mark) {
      vector[4] male_F = male_catch[t] ./ moved_males;
      target += recapture_log_likelihood(male_recaptures[t], xi * male_F[2] * male_marks[2]);
      target += recapture_log_likelihood(female_recaptures[t], xi * female_F[2] * female_marks[2]);
      for (v in 1:3) {
        if (marked[t, v] > 0) {
          real share = (marked[t, v] - same_season[t, v] / xi) / recruited[t, v];
          male_marks[v, v] += share * males[v];
          female_marks[v, v] += share * all_females[v];
        }
      }
      male_marks = diag_pre_multiply(mark_survival * (1 - male_F), move * male_marks);
      female_marks = diag_pre_multiply(mark_survival * (1 - female_F), move * female_marks);
    }

    males = s * (males_left + col(females, 1));  // males aged 4 are as many as the females of that age
    females = append_col(survival_to[4] * calves[t + 1], block(older, 1, 1, 4, 6));
    for (k in 1:4) females[k, 7] += older[k, 7];
  }

  for (i in 1:indices) cpue_residual[i] = log_cpue[i] - log(recruited[cpue_year[i], cpue_area[i]]);
  target += -0.5 * dot_product(cpue_residual, cpue_precision * cpue_residual);

  // Surveys count ages 1+: the recruited whales, males aged 4, and both sexes aged 1 to 3.
  for (i in 1:surveys) {
    int t = survey_year[i];
    vector[4] whales = recruited[t] + survival_to[4] * calves[t];
    for (a in 1:3) whales += 2 * survival_to[a] * calves[t + 4 - a];
    surveyed[i] = survey_areas[i] * whales;
  }
  target += -0.5 * survey_weight * dot_self(log(survey_estimate ./ surveyed) ./ survey_cv);

  M ~ normal(0.04, 0.01);
}
