# Samples the state-space model of DATA_DIR (catches.csv, indices.csv) with four chains, by Stan or by JAGS.
here <- dirname(normalizePath(sub("--file=", "", grep("--file=", commandArgs(), value = TRUE))))
source(file.path(here, "common.R"))
args <- arguments("swordfish.R DATA_DIR BUILD_DIR diag_e|dense_e|jags CORES SEED", 5)
cores <- as.integer(args[4])
seed <- as.integer(args[5])
suppressMessages(library(rstan))

catches <- read.csv(file.path(args[1], "catches.csv"))
indices <- read.csv(file.path(args[1], "indices.csv"))
fleet <- as.integer(sub("fleet", "", indices$series))
data <- list(years = nrow(catches), values = nrow(indices), fleets = max(fleet), catches = catches$catch,
             calm = sum(catches$year < 1988), year = match(indices$year, catches$year), fleet = fleet,
             log_index = log(indices$value), known = indices$log_se^2 + 0.2^2)
watched <- c("r", "K", "psi", "process_variance", "q", "tau", "last")

# Chains start near the truth, where the stock sustains the catches.
set.seed(seed)
near <- function(value, count = 1) value * runif(count, 0.95, 1.05)
inits <- replicate(4, list(r = near(0.4), K = near(130000), psi = near(0.95), q = near(2.5e-5, data$fleets)), FALSE)

if (args[3] == "jags") {
  suppressMessages(library(rjags))
  chain <- function(i) {
    own <- list(log_P = c(NA, rep(-0.3, data$years - 1)), process_precision = 400, precision = rep(100, data$fleets),
                .RNG.name = "base::Mersenne-Twister", .RNG.seed = 10 * seed + i)
    model <- jags.model(file.path(here, "jags", "swordfish.bug"), c(data, list(zeros = numeric(data$years))),
                        c(inits[[i]], own), n.adapt = 5000, quiet = TRUE)
    as.matrix(coda.samples(model, watched, 40000, thin = 10, progress.bar = "none"))
  }
  sampling_s <- seconds(chains <- parallel::mclapply(1:4, chain, mc.cores = cores))
  draws <- aperm(simplify2array(chains), c(1, 3, 2))
} else {
  stan <- load_stan("swordfish", file.path(here, "stan"), args[2])
  emit(list(compile_s = stan$compile_s))
  own <- list(process_variance = 0.0025, tau = rep(0.01, data$fleets), e = numeric(data$years - 1))
  sampling_s <- seconds(
    fit <- sampling(stan$model, data, watched, chains = 4, cores = cores, warmup = 500, iter = 1500, seed = seed,
                    init = lapply(inits, c, own), control = list(metric = args[3]), refresh = 0, open_progress = FALSE)
  )
  draws <- as.array(fit, pars = watched)
}
each <- function(prefix, f) setNames(apply(draws, 3, f), paste0(prefix, gsub("[][]", "", dimnames(draws)[[3]])))
emit(c(sampling_s = sampling_s, min_ess_bulk = min(apply(draws, 3, ess_bulk)), max_r_hat = max(apply(draws, 3, Rhat)),
       each("median_", median), each("sd_", sd), peak_mb = peak_mb()))
