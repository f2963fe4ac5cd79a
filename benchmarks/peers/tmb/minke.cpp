// West Greenland minke whales, model 4b with the Schweder likelihood: abundance from the sex ratio of the catch.
// The value is infinite for a K at which some catch exceeds the recruited whales of its sex.
#include <TMB.hpp>

const int FEMALE = 0, MALE = 1, FISHERIES = 3, SOUTHWEST = 2;

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_VECTOR(survival);     // by age, from 0 to the plus group
  DATA_VECTOR(selectivity);  // by age
  DATA_VECTOR(maturity);     // by age
  DATA_SCALAR(b_k);
  DATA_SCALAR(b_max);
  DATA_SCALAR(z);
  DATA_VECTOR(total_catch);   // by year
  DATA_VECTOR(female_catch);  // by year
  DATA_IVECTOR(year);         // by sample, from 0
  DATA_IVECTOR(fishery);      // by sample: early, NW + CW, SW
  DATA_VECTOR(elapsed);       // by sample: 0 in 1987, 1 in 2007
  DATA_VECTOR(sampled);
  DATA_VECTOR(sampled_female);
  // A replicate replaces these two without a new tape.
  DATA_UPDATE(female_catch);
  DATA_UPDATE(sampled_female);
  PARAMETER(log_K);
  PARAMETER_VECTOR(log_lambda);  // selectivity of males: early, NW + CW, SW in 1987, SW in 2007

  const int years = total_catch.size(), plus = survival.size() - 1;
  vector<Type> unfished(plus + 1);
  unfished(0) = 1;
  for (int a = 1; a <= plus; a++) unfished(a) = unfished(a - 1) * survival(a - 1);
  unfished(plus) /= 1 - survival(plus);
  unfished *= 0.5 * exp(log_K) / unfished.sum();
  Type K_1plus = 2 * unfished.tail(plus).sum();

  vector<Type> N[2] = {unfished, unfished}, males_per_female(years);
  Type crash = 0;
  for (int t = 0; t < years; t++) {
    Type caught[2] = {female_catch(t), total_catch(t) - female_catch(t)}, recruited[2];
    for (int g = 0; g < 2; g++) {
      recruited[g] = (selectivity * N[g]).sum();
      Type F = caught[g] / recruited[g];
      crash = CppAD::CondExpGt(F, Type(1), Type(INFINITY), crash);
      vector<Type> survivors = N[g] * (1 - selectivity * F) * survival;
      N[g].tail(plus) = survivors.head(plus);
      N[g](plus) += survivors(plus);
    }
    males_per_female(t) = recruited[MALE] / recruited[FEMALE];
    Type depletion = (N[FEMALE].tail(plus).sum() + N[MALE].tail(plus).sum()) / K_1plus;
    Type fecundity = b_k + (b_max - b_k) * (1 - pow(depletion, z));
    N[FEMALE](0) = N[MALE](0) = 0.5 * fecundity * (maturity * N[FEMALE]).sum();
  }

  vector<Type> lambda = exp(log_lambda), squares(FISHERIES), count(FISHERIES);
  squares.setZero();
  count.setZero();
  Type nll = 0;
  for (int i = 0; i < sampled.size(); i++) {
    int f = fishery(i);
    Type lambda_i = f == SOUTHWEST ? lambda(f) + (lambda(f + 1) - lambda(f)) * elapsed(i) : lambda(f);
    Type share = 1 / (1 + lambda_i * males_per_female(year(i)));
    Type expected = sampled(i) * share, variance = expected * (1 - share), error = sampled_female(i) - expected;
    squares(f) += error * error / variance;
    count(f) += 1;
    nll += 0.5 * log(variance);
  }
  // Each fishery's overdispersion is at its closed-form estimate, sigma^2 = squares / count.
  for (int f = 0; f < FISHERIES; f++) nll += 0.5 * count(f) * (1 + log(squares(f) / count(f)));
  return nll + crash;
}
