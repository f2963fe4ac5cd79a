# Fits a state-space Schaefer model to DATA_DIR/albacore.csv (year, catch, cpue) by the Laplace approximation.
here <- dirname(normalizePath(sub("--file=", "", grep("--file=", commandArgs(), value = TRUE))))
source(file.path(here, "..", "common.R"))
args <- arguments("albacore.R DATA_DIR BUILD_DIR", 2)

x <- read.csv(file.path(args[1], "albacore.csv"))
compile_s <- load_template("albacore", here, args[2])

check <- c(r = 0.3, K = 250, q = 0.25, sigma_obs = 0.1, sigma_process = 0.05)
start <- c(setNames(as.list(log(check)), paste0("log_", names(check))), list(log_B = log(x$cpue[-1] / check[["q"]])))

objective <- function(map = list()) {
  MakeADFun(list(catches = x$catch, log_cpue = log(x$cpue)), start, map = map, random = "log_B",
            DLL = "albacore", silent = TRUE)
}

# Fits from the check values and prints the results, on the natural scale, under names that start with `prefix`.
report_fit <- function(prefix, obj) {
  opt <- nlminb(obj$par, obj$fn, obj$gr, control = list(eval.max = 1000, iter.max = 1000))
  errors <- sdreport(obj, opt$par)
  values <- c(nll = opt$objective, converged = opt$convergence == 0 && errors$pdHess,
              max_gradient = max(abs(errors$gradient.fixed)), errors$value,
              setNames(errors$sd, paste0("se_", names(errors$value))))
  emit(setNames(values, paste0(prefix, "_", names(values))))
}

obj <- objective()
emit(list(compile_s = compile_s, nll_at_check = obj$fn(obj$par), gradient_at_check = obj$gr(obj$par)))
report_fit("free", obj)
report_fit("fixed", objective(list(log_sigma_process = factor(NA))))
emit(c(peak_mb = peak_mb()))
