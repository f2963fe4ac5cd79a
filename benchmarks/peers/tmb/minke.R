# Refits minke model 4b (Schweder likelihood, MSYR 2%) to bootstrap replicates, and prints their deviances at one K.
here <- dirname(normalizePath(sub("--file=", "", grep("--file=", commandArgs(), value = TRUE))))
source(file.path(here, "..", "common.R"))
args <- arguments("minke.R DATA_DIR BUILD_DIR K_UNDER_TEST REPLICATES_CSV", 4)

K_MAX <- 200000
# Of the seven starts, one lies just above the smallest possible K, where the likelihood can have a second peak.
LOWEST_START <- 1.02
START_RATIOS <- c(0.8, 1, 1.5, 2.5, 5, 10)  # the others, as multiples of the K under test
LOG_K_SCALE <- 10  # limits nlminb's first step in K to 10%; a longer one jumps out of that narrow peak
# Where the SW sample of 1987 or 2007 is all female, the likelihood grows without limit as that year's lambda nears 0.
LAMBDA_RANGE <- c(0.01, 10)
GRADIENT_TOLERANCE <- 0.001
RERUNS <- 5
FISHERIES <- c("greenland_early", "greenland_nw_cw", "greenland_sw")

K_test <- as.numeric(args[3])
stopifnot(K_test > 0, K_test <= K_MAX)

# Schedules by age, and the b_max and z that give MSYR at MSYL under an even harvest of ages 1+.
biology <- function(msyr = 0.02, msyl = 0.6, adult = 0.92, juvenile = 0.88, mature = 7, recruited = 5, plus = 15) {
  age <- 0:plus
  survival <- c(juvenile * adult, juvenile, rep(adult, plus - 1))
  # The fecundity that balances a harvest rate, and its logarithmic derivative at MSYR.
  balance <- function(rate) 2 * (1 - adult * (1 - rate)) / (prod(survival[1:mature]) * (1 - rate)^(mature - 1))
  log_slope <- (mature - 1) / (1 - msyr) + adult / (1 - adult * (1 - msyr))
  b_k <- balance(0)
  rise <- balance(msyr) - b_k
  yield_slope <- function(z) z * msyl^z / (1 - msyl^z) - msyr * balance(msyr) * log_slope / rise
  z <- uniroot(yield_slope, c(0.1, 20), tol = 1e-15)$root
  list(survival = survival, selectivity = pmin(age / recruited, 1), maturity = as.numeric(age >= mature),
       b_k = b_k, b_max = b_k + rise / (1 - msyl^z), z = z)
}

catches <- read.csv(file.path(args[1], "catches.csv"))
catches$sampled <- catches$sampled_female + catches$sampled_male
fitted <- catches$fishery %in% FISHERIES & catches$sampled > 0
samples <- catches[fitted, ]
in_year <- outer(min(catches$year):max(catches$year), catches$year, "==") * 1
same_fishery <- outer(catches$fishery, catches$fishery, "==") * 1

# Yearly female catch: each catch is split by its own sample, or else by its fishery's pooled sample.
female_catch <- function(sampled_female) {
  females <- replace(catches$sampled_female, fitted, sampled_female)
  pooled <- (same_fishery %*% females) / (same_fishery %*% catches$sampled)
  drop(in_year %*% (catches$catch * ifelse(catches$sampled > 0, females / catches$sampled, pooled)))
}

# One vector of sampled females for each replicate, in the order in which the replicates first appear.
read_replicates <- function(path) {
  x <- read.csv(path)
  lapply(split(x, factor(x$replicate, unique(x$replicate))), function(rows) {
    females <- rows$sampled_female[match(paste(samples$year, samples$fishery), paste(rows$year, rows$fishery))]
    if (anyNA(females) || any(females < 0 | females > samples$sampled)) {
      stop("replicate ", rows$replicate[1], " needs a count between 0 and the sample size for every Greenland sample")
    }
    as.numeric(females)
  })
}

replicates <- read_replicates(args[4])
compile_s <- load_template("minke", here, args[2])
observed <- as.numeric(samples$sampled_female)
data <- c(biology(), list(
  total_catch = drop(in_year %*% catches$catch), female_catch = female_catch(observed),
  year = samples$year - min(catches$year), fishery = match(samples$fishery, FISHERIES) - 1L,
  elapsed = (samples$year - 1987) / (2007 - 1987), sampled = samples$sampled, sampled_female = observed
))
neutral <- rep(log(0.3), 4)
tape_s <- seconds(
  obj <- MakeADFun(data, list(log_K = log(K_MAX), log_lambda = neutral), DLL = "minke", silent = TRUE)
)

# Past a crash the template may give NaN in place of infinity.
nll <- function(par) {
  value <- obj$fn(par)
  if (is.finite(value)) value else Inf
}

# Runs nlminb from each of starts(log_lambda) and keeps the best fit. While its gradient is too large, except where
# a bound holds it, does so again from that fit's lambdas. These are the last four parameters.
minimise <- function(fn, gr, starts, log_lambda, log_K_range = NULL) {
  lower <- c(log_K_range[1], rep(log(LAMBDA_RANGE[1]), 4))
  upper <- c(log_K_range[2], rep(log(LAMBDA_RANGE[2]), 4))
  scale <- c(if (!is.null(log_K_range)) LOG_K_SCALE, rep(1, 4))
  for (run in 0:RERUNS) {
    fits <- lapply(starts(log_lambda), nlminb, fn, gr, scale = scale, lower = lower, upper = upper)
    best <- fits[[which.min(vapply(fits, `[[`, 0, "objective"))]]
    log_lambda <- tail(best$par, 4)
    gradient <- drop(gr(best$par))
    held <- (best$par <= lower & gradient > 0) | (best$par >= upper & gradient < 0)
    converged <- isTRUE(all(held | abs(gradient) < GRADIENT_TOLERANCE))
    if (converged) break
  }
  list(nll = best$objective, log_lambda = log_lambda, converged = converged)
}

fit_fixed <- function(K, log_lambda) {
  minimise(function(x) nll(c(log(K), x)), function(x) obj$gr(c(log(K), x))[-1], list, log_lambda)
}

# The smallest log K that sustains the catches, by bisection. As a bound, it keeps nlminb off the cliff.
smallest_log_K <- function(log_lambda) {
  low <- log(1000)
  high <- log(K_test)
  while (high - low > 1e-8) {
    middle <- (low + high) / 2
    if (is.finite(nll(c(middle, log_lambda)))) high <- middle else low <- middle
  }
  high
}

fit_free <- function(log_lambda) {
  allowed <- c(smallest_log_K(log_lambda), log(K_MAX))
  log_Ks <- c(allowed[1] + log(LOWEST_START), log(K_test * START_RATIOS))
  log_Ks <- unique(pmin(pmax(log_Ks, allowed[1]), allowed[2]))
  minimise(nll, obj$gr, function(x) lapply(log_Ks, c, x), log_lambda, allowed)
}

refit <- function(sampled_female, log_lambda) {
  obj$env$data$sampled_female <- sampled_female
  obj$env$data$female_catch <- female_catch(sampled_female)
  if (!is.finite(nll(c(log(K_test), log_lambda)))) return(c(deviance = Inf, failed = 0))
  fixed <- fit_fixed(K_test, log_lambda)
  free <- fit_free(fixed$log_lambda)
  c(deviance = 2 * (fixed$nll - free$nll), failed = !(fixed$converged && free$converged))
}

if (!is.finite(nll(c(log(K_test), neutral)))) stop("K = ", K_test, " cannot sustain the observed catches")
at_test <- fit_fixed(K_test, neutral)
emit(c(compile_s = compile_s, tape_s = tape_s, b_max = data$b_max, z = data$z, nll_at_test = at_test$nll,
       nll_at_200000 = fit_fixed(K_MAX, neutral)$nll))
emit(c(observed_deviance = refit(observed, at_test$log_lambda)[["deviance"]]))

run_s <- five_timings(1, function(i) results <<- vapply(replicates, refit, numeric(2), at_test$log_lambda))
emit(list(deviance = results["deviance", ], failed = sum(results["failed", ]),
          impossible = sum(is.infinite(results["deviance", ])), replicates_per_s = length(replicates) / run_s,
          peak_mb = peak_mb()))
