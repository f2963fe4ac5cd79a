// The likelihood of egi.cpp, on the same data, with exact shortcuts:
// - ages that behave alike are merged: males are one group from age 5, females are ages 4 to 9 and 10+;
// - unrecruited whales neither move nor are caught, so both sexes share one history of births;
// - marks are followed only over their own years.
#include <TMB.hpp>
#include <array>

const int AREAS = 4, WI = 1, EI = 2, MALE = 0, FEMALE = 1;
const int FIRST_AGE = 4, FEMALE_GROUPS = 7, MATURE = FEMALE_GROUPS - 1;
const int FIRST_MARK = 1965 - 1883, LAST_MARK = 1989 - 1883;

template <class Type>
using ByArea = std::array<Type, AREAS>;

// Yearly exchange between neighbouring areas. The westward rates keep the unexploited stock in balance.
template <class Type>
struct Movement {
  ByArea<Type> east, west, stay;

  Movement(const ByArea<Type>& eastward, const vector<Type>& K) : east(eastward) {
    for (int k = 0; k < AREAS; k++) {
      west[k] = k > 0 ? east[k - 1] * K(k - 1) / K(k) : Type(0);
      stay[k] = 1 - east[k] - west[k];
    }
  }

  ByArea<Type> operator()(const ByArea<Type>& x) const {
    ByArea<Type> y;
    for (int k = 0; k < AREAS; k++) {
      y[k] = stay[k] * x[k];
      if (k > 0) y[k] += east[k - 1] * x[k - 1];
      if (k < AREAS - 1) y[k] += west[k + 1] * x[k + 1];
    }
    return y;
  }

  // Moves a group, of which the share `keep` then outlives the catch and natural death.
  ByArea<Type> operator()(const ByArea<Type>& x, const ByArea<Type>& keep) const {
    ByArea<Type> y = (*this)(x);
    for (int k = 0; k < AREAS; k++) y[k] *= keep[k];
    return y;
  }
};

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_ARRAY(C);        // year x sex x area, from 1883
  DATA_MATRIX(marked);  // year x marking area
  DATA_MATRIX(same);    // year x marking area, same-season recaptures
  DATA_ARRAY(recap);    // year x sex x marking area
  DATA_MATRIX(lcpue);   // year x series, log index
  DATA_IMATRIX(seen);   // year x series
  DATA_ARRAY(prec);     // year x 4 x 4, precision of the late series
  DATA_IVECTOR(sy);     // survey year, from 0
  DATA_MATRIX(sz);      // survey x area, 1 where covered
  DATA_VECTOR(sn);      // survey estimate
  DATA_VECTOR(scv);     // survey CV
  DATA_SCALAR(survey_weight);
  PARAMETER_VECTOR(z);  // log of K1..K4, r, lambda1, lambda3

  const int years = C.dim(0);
  const double s = std::exp(-0.04), alpha = 2 * (1 - s) / std::pow(s, 10);
  auto survival_to = [&](int age) { return Type(std::pow(s, age)); };
  vector<Type> p = exp(z), K = p.head(AREAS);
  Type r = p(4), nll = 0;
  Movement<Type> move({p(5), Type(0.2), p(6), Type(0)}, K);

  // Calves of each sex: those aged a in year t were born in row t + FIRST_AGE - a.
  matrix<Type> calves(years + FIRST_AGE + 1, AREAS), recruited(years, AREAS);
  ByArea<Type> males, females[FEMALE_GROUPS], marks[2][3];
  for (int k = 0; k < AREAS; k++) {
    Type born = K(k) * ((1 - s) / (std::pow(s, 4) + std::pow(s, 5)));
    for (int t = 0; t <= FIRST_AGE; t++) calves(t, k) = born;
    males[k] = born * survival_to(5) / (1 - s);
    for (int a = 0; a < FEMALE_GROUPS; a++) females[a][k] = born * survival_to(FIRST_AGE + a);
    females[MATURE][k] /= 1 - s;
  }
  for (auto& sex : marks)
    for (auto& origin : sex) origin.fill(Type(0));

  for (int t = 0; t < years; t++) {
    ByArea<Type> by_sex[2] = {males, females[0]}, F[2], keep[2];
    for (int k = 0; k < AREAS; k++) {
      for (int a = 1; a < FEMALE_GROUPS; a++) by_sex[FEMALE][k] += females[a][k];
      recruited(t, k) = by_sex[MALE][k] + by_sex[FEMALE][k];
      Type crowding = exp(Type(1.98) * log(recruited(t, k) / K(k)));
      calves(t + FIRST_AGE + 1, k) = 0.5 * females[MATURE][k] * (alpha + r * (1 - crowding));
    }
    for (int g = 0; g < 2; g++) {
      ByArea<Type> moved = move(by_sex[g]);
      for (int k = 0; k < AREAS; k++) {
        F[g][k] = C(t, g, k) > 0 ? C(t, g, k) / moved[k] : Type(0);
        keep[g][k] = (1 - F[g][k]) * s;
      }
    }

    if (t >= FIRST_MARK && t <= LAST_MARK) {
      for (int g = 0; g < 2; g++) {
        for (int v = 0; v < 3; v++) {
          Type expected = marks[g][v][WI] * F[g][WI];
          nll += expected;
          if (recap(t, g, v) > 0) nll -= recap(t, g, v) * log(expected);
          if (marked(t, v) > 0) marks[g][v][v] += (marked(t, v) - same(t, v)) * by_sex[g][v] / recruited(t, v);
          marks[g][v] = move(marks[g][v], keep[g]);
        }
      }
    }

    males = move(males, keep[MALE]);
    for (int k = 0; k < AREAS; k++) {
      males[k] += females[0][k] * s;  // males aged 4 are as many as the females of that age
      females[MATURE - 1][k] += females[MATURE][k];
    }
    for (int a = MATURE; a > 0; a--) females[a] = move(females[a - 1], keep[FEMALE]);
    for (int k = 0; k < AREAS; k++) females[0][k] = calves(t + 1, k) * survival_to(FIRST_AGE);
  }

  // CPUE: each series has ln q at its mean residual. Series 1 to 4 are correlated, 5 and 6 independent.
  const double early_sd[2] = {0.272, 0.366};
  matrix<Type> residual(years, 6);
  for (int i = 0; i < 6; i++) {
    Type log_q = 0;
    for (int t = 0; t < years; t++) {
      if (!seen(t, i)) continue;
      residual(t, i) = lcpue(t, i) - log(recruited(t, i == 5 ? EI : WI));
      log_q += residual(t, i);
    }
    log_q /= seen.col(i).sum();
    for (int t = 0; t < years; t++) {
      if (!seen(t, i)) continue;
      residual(t, i) -= log_q;
      if (i >= 4) nll += 0.5 / std::pow(early_sd[i - 4], 2) * residual(t, i) * residual(t, i);
    }
  }
  for (int t = 0; t < years; t++)
    for (int i = 0; i < 4; i++)
      for (int j = 0; j <= i; j++)
        if (seen(t, i) && seen(t, j)) nll += (i == j ? 0.5 : 1.0) * prec(t, i, j) * residual(t, i) * residual(t, j);

  // Surveys count ages 1+: the recruited whales, both sexes aged 1 to 3, and males aged 4.
  for (int i = 0; i < sy.size(); i++) {
    Type whales = 0;
    for (int k = 0; k < AREAS; k++) {
      if (sz(i, k) == 0) continue;
      whales += recruited(sy(i), k);
      for (int a = 1; a <= FIRST_AGE; a++)
        whales += (a < FIRST_AGE ? 2.0 : 1.0) * survival_to(a) * calves(sy(i) + FIRST_AGE - a, k);
    }
    Type error = log(sn(i) / whales) / scv(i);
    nll += survey_weight * 0.5 * error * error;
  }
  return nll;
}
