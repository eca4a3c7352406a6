// Stationary AR(1) states under the observation models of gbpusd, varve and the three currencies.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_STRING(series);
  DATA_MATRIX(y);
  PARAMETER_VECTOR(logit_phi);
  PARAMETER_VECTOR(log_sigma);
  PARAMETER_VECTOR(rest);
  PARAMETER_MATRIX(x);
  vector<Type> phi = Type(2) * invlogit(logit_phi) - Type(1), sigma = exp(log_sigma);
  Type total = 0;
  for (int j = 0; j < x.cols(); j++) {
    total += dnorm(x(0, j), Type(0), sigma(j) / sqrt(1 - phi(j) * phi(j)), true);
    for (int t = 1; t < x.rows(); t++) total += dnorm(x(t, j), phi(j) * x(t - 1, j), sigma(j), true);
  }
  if (series == "gbpusd") {
    for (int t = 0; t < x.rows(); t++) total += dnorm(y(t, 0), Type(0), exp(rest(0) + x(t, 0) / 2), true);
  } else if (series == "varve") {
    for (int t = 0; t < x.rows(); t++) total += dgamma(y(t, 0), exp(rest(0)), exp(x(t, 0) - rest(1)), true);
  } else {
    density::UNSTRUCTURED_CORR_t<Type> correlated(vector<Type>(rest.tail(3)));
    for (int t = 0; t < x.rows(); t++) {
      vector<Type> log_scale = (rest.head(3) + vector<Type>(x.row(t))) / Type(2);
      total -= correlated(vector<Type>(y.row(t)) * exp(-log_scale)) + log_scale.sum();
    }
  }
  ADREPORT(phi);
  return -total;
}
