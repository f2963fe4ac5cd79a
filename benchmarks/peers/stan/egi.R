# Samples the four-area fin whale posterior with Stan's NUTS. DRAWS is per chain, after warm-up.
here <- dirname(normalizePath(sub("--file=", "", grep("--file=", commandArgs(), value = TRUE))))
source(file.path(here, "..", "common.R"))
source(file.path(here, "..", "egi_data.R"))
args <- arguments("egi.R DATA_DIR BUILD_DIR CHAINS CORES WARMUP DRAWS SEED", 7)
run <- as.list(setNames(as.integer(args[3:7]), c("chains", "cores", "warmup", "draws", "seed")))
stopifnot(!anyNA(run))
suppressMessages(library(rstan))

# The arrays of read_egi, with the CPUE as one vector and one quadratic form.
stan_data <- function(x) {
  at <- which(x$seen == 1, arr.ind = TRUE)
  year <- at[, 1]
  series <- at[, 2]
  precision <- diag(c(0, 0, 0, 0, 0.272^-2, 0.366^-2)[series])
  for (t in unique(year[series <= 4])) {
    i <- which(year == t & series <= 4)
    precision[i, i] <- x$prec[t, series[i], series[i]]
  }
  centre <- diag(length(series)) - outer(series, series, "==") / tabulate(series)[series]
  list(years = nrow(x$C), male_catch = x$C[, 1, ], female_catch = x$C[, 2, ],
       first_mark = 1965 - 1882, last_mark = 1989 - 1882, marked = x$marked, same_season = x$same,
       male_recaptures = x$recap[, 1, ], female_recaptures = x$recap[, 2, ],
       indices = length(year), cpue_year = year, cpue_area = ifelse(series == 6, 3, 2), log_cpue = x$lcpue[at],
       cpue_precision = centre %*% precision %*% centre,
       surveys = length(x$sy), survey_year = x$sy + 1, survey_areas = x$sz, survey_estimate = x$sn,
       survey_cv = x$scv, survey_weight = x$survey_weight)
}

data <- stan_data(read_egi(args[1]))
stan <- load_stan("egi", here, args[2])
model <- stan$model

# Three published values lie on a bound, so step just inside. The prior on M adds nothing at its mean.
published <- c(egi_published, M = 0.04, tau = 1e-14, xi = 1 - 1e-14)
published[["lambda_3"]] <- published[["lambda_3"]] + 1e-16
density <- suppressMessages(sampling(model, data, chains = 0))
point <- unconstrain_pars(density, as.list(published))
emit(list(compile_s = stan$compile_s, nll_at_published = -log_prob(density, point, adjust_transform = FALSE),
          gradient_s = five_timings(200, function(i) grad_log_prob(density, point))))

# Chains start within 10% of the TMB driver's start, where the stock sustains the catches.
set.seed(run$seed)
start <- c(K_EG = 8000, K_WI = 8000, K_EI = 5000, K_FE = 5000, r = 0.1, lambda_1 = 0.02, lambda_3 = 0.01,
           M = 0.04, tau = 0.02, xi = 0.9)
inits <- replicate(run$chains, as.list(start * runif(length(start), 0.9, 1.1)), simplify = FALSE)
sampling_s <- seconds(
  fit <- sampling(model, data, chains = run$chains, cores = run$cores, warmup = run$warmup,
                  iter = run$warmup + run$draws, seed = run$seed, init = inits, control = list(metric = "dense_e"),
                  refresh = 0, open_progress = FALSE)
)

draws <- as.array(fit, pars = names(start))
stopifnot(ncol(draws) == run$chains)
each <- function(prefix, f) setNames(apply(draws, 3, f), paste0(prefix, names(start)))
steps <- sum(sapply(get_sampler_params(fit, inc_warmup = TRUE), function(chain) sum(chain[, "n_leapfrog__"])))
emit(c(sampling_s = sampling_s, min_ess_bulk = min(apply(draws, 3, ess_bulk)), max_r_hat = max(apply(draws, 3, Rhat)),
       divergences = get_num_divergent(fit), leapfrog_steps = steps, each("median_", median), each("sd_", sd),
       peak_mb = peak_mb()))
