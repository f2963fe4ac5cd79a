// State-space Schaefer model: biomass starts at K and has lognormal process error; CPUE is lognormal about q B.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_VECTOR(catches);
  DATA_VECTOR(log_cpue);
  DATA_VECTOR_INDICATOR(keep, log_cpue);  // for one-step-ahead residuals
  PARAMETER(log_r);
  PARAMETER(log_K);
  PARAMETER(log_q);
  PARAMETER(log_sigma_obs);
  PARAMETER(log_sigma_process);
  PARAMETER_VECTOR(log_B);  // random effects, from the second year on

  Type r = exp(log_r), K = exp(log_K), q = exp(log_q);
  Type sigma_obs = exp(log_sigma_obs), sigma_process = exp(log_sigma_process);

  Type nll = -keep(0) * dnorm(log_cpue(0), log_q + log_K, sigma_obs, true), B = K;
  for (int t = 0; t < log_B.size(); t++) {
    nll -= dnorm(log_B(t), log(B + r * B * (1 - B / K) - catches(t)), sigma_process, true);
    nll -= keep(t + 1) * dnorm(log_cpue(t + 1), log_q + log_B(t), sigma_obs, true);
    B = exp(log_B(t));
  }

  ADREPORT(r);
  ADREPORT(K);
  ADREPORT(q);
  ADREPORT(sigma_obs);
  ADREPORT(sigma_process);
  return nll;
}
