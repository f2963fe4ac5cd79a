# Times the Laplace fit of albacore.cpp's model to DATA_CSV (year, catch, cpue), and gives its states and residuals.
here <- dirname(normalizePath(sub("--file=", "", grep("--file=", commandArgs(), value = TRUE))))
source(file.path(here, "..", "common.R"))
args <- arguments("state_space.R DATA_CSV BUILD_DIR [residuals]", 2:3)

x <- read.csv(args[1])
compile_s <- load_template("albacore", here, args[2])

first <- c(r = 0.3, K = 250, q = 0.25, sigma_obs = 0.1, sigma_process = 0.05)
start <- c(setNames(as.list(log(first)), paste0("log_", names(first))), list(log_B = log(x$cpue[-1] / first[["q"]])))
objective <- function() {
  MakeADFun(list(catches = x$catch, log_cpue = log(x$cpue)), start, random = "log_B", DLL = "albacore", silent = TRUE)
}
fit <- function(obj) {
  opt <- nlminb(obj$par, obj$fn, obj$gr, control = list(eval.max = 1000, iter.max = 1000))
  list(opt = opt, errors = sdreport(obj, opt$par))
}

# Each repeat has tapes that are made and warm, and then forgets the mode that it has found.
fit_s <- replicate(5, {
  obj <- objective()
  fresh <- mget(c("last.par", "last.par.best", "value.best"), obj$env)
  fit(obj)
  list2env(fresh, obj$env)
  seconds(fit(obj))
})
obj <- objective()
found <- fit(obj)
errors <- found$errors
emit(c(list(compile_s = compile_s, fit_s = fit_s, fit_nll = found$opt$objective), as.list(errors$value),
       as.list(setNames(errors$sd, paste0("se_", names(errors$value)))),
       list(log_B = errors$par.random, se_log_B = sqrt(errors$diag.cov.random))))
if (length(args) == 3) {
  ahead <- oneStepPredict(obj, "log_cpue", "keep", method = "oneStepGaussian", trace = FALSE)
  emit(list(one_step_residuals = ahead$residual))
}
emit(c(peak_mb = peak_mb()))
