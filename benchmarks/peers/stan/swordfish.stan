// A Pella-Tomlinson stock with process error and seven indices. The errors are not centred: the data say little of each.
data {
  int years;
  int values;
  int fleets;
  vector[years] catches;
  int calm;  // the years of small process error
  int year[values];
  int fleet[values];
  vector[values] log_index;
  vector[values] known;
}
parameters {
  real<lower=0> r;
  real<lower=0> K;
  real<lower=0> psi;
  real<lower=0> process_variance;
  vector<lower=0, upper=0.0005>[fleets] q;
  vector<lower=1e-5, upper=100>[fleets] tau;
  vector[years - 1] e;
}
transformed parameters {
  vector[years] log_P;
  log_P[1] = log(psi);
  {
    real sigma = sqrt(process_variance);
    real growth = r / 0.188;
    for (t in 1:(years - 1)) {
      real grown = exp(log_P[t]) * (1 + growth * (1 - exp(0.188 * log_P[t]))) - catches[t] / K;
      log_P[t + 1] = log(grown) + (t <= calm ? 0.01 : sigma) * e[t];
    }
  }
}
model {
  vector[fleets] log_qK = log(q) + log(K);
  r ~ lognormal(-0.8675, 0.37);
  K ~ lognormal(12.2061, 0.8326);
  psi ~ lognormal(0, 0.2464);
  process_variance ~ inv_gamma(4, 0.01);
  tau ~ inv_gamma(0.001, 0.001);
  e ~ std_normal();
  log_index ~ normal(log_qK[fleet] + log_P[year], sqrt(known + tau[fleet]));
  for (t in 1:years) if (log_P[t] > 0) target += -500 * square(log_P[t]);
}
generated quantities {
  real last = exp(log_P[years]);
}
