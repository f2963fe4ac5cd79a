# What the R drivers share: arguments, cached builds, timing and output.

# The command line's arguments, or the usage and exit status 2 when their number is not among `counts`.
arguments <- function(usage, counts) {
  args <- commandArgs(TRUE)
  if (!length(args) %in% counts) {
    message("Usage: Rscript ", usage)
    quit(status = 2)
  }
  args
}

# Prints one "name value [value ...]" line for each element of a named list or vector.
emit <- function(values) {
  for (name in names(values)) cat(paste(c(name, sprintf("%.15g", values[[name]])), collapse = " "), "\n", sep = "")
}

# This process's peak resident memory in MiB. Child processes, such as the compiler, are not counted.
peak_mb <- function() {
  if (!file.exists("/proc/self/status")) return(NaN)
  as.numeric(gsub("\\D", "", grep("^VmHWM:", readLines("/proc/self/status"), value = TRUE))) / 1024
}

# Wall seconds to evaluate `expr`. Sys.time resolves microseconds, where system.time stops at milliseconds.
seconds <- function(expr) {
  start <- Sys.time()
  force(expr)
  as.numeric(Sys.time() - start, units = "secs")
}

# Five measurements of the mean seconds per call of f(1), ..., f(calls).
five_timings <- function(calls, f) replicate(5, seconds(for (i in seq_len(calls)) f(i)) / calls)

# Calls build() inside build_dir, on a copy of the source, unless `product` was already built there from the same
# source with the same `settings`. Returns the seconds that the build took, whenever it was made.
cached_build <- function(source, build_dir, product, settings, build) {
  key <- list(unname(tools::md5sum(source)), settings, R.version.string)
  dir.create(build_dir, showWarnings = FALSE, recursive = TRUE)
  previous_dir <- setwd(build_dir)
  on.exit(setwd(previous_dir))
  record <- paste0(basename(source), ".build.rds")
  if (file.exists(product) && file.exists(record) && identical(readRDS(record)$key, key)) {
    return(readRDS(record)$compile_s)
  }
  unlink(c(record, product, sub("\\.[^.]*$", ".o", basename(source))))
  writeLines(readLines(source), basename(source))
  compile_s <- seconds(build())
  saveRDS(list(key = key, compile_s = compile_s), record)
  compile_s
}

# Builds and loads the TMB template source_dir/name.cpp. Returns the seconds that its compilation took.
load_template <- function(name, source_dir, build_dir) {
  suppressMessages(library(TMB))
  Sys.setenv(MAKE = paste(Sys.getenv("MAKE", "make"), "1>&2"))  # standard output is for results only
  file <- paste0(name, ".cpp")
  flags <- list(flags = "-O2", framework = "TMBad", safebounds = FALSE)
  compile_s <- cached_build(file.path(source_dir, file), build_dir, dynlib(name), list(flags, packageVersion("TMB")),
                            function() do.call(compile, c(file, flags)))
  dyn.load(file.path(normalizePath(build_dir), dynlib(name)))
  compile_s
}

# Builds the Stan program source_dir/name.stan. Returns the model, and the seconds that its compilation took.
load_stan <- function(name, source_dir, build_dir) {
  flags <- "CXX14FLAGS = -O3\nCXX17FLAGS = -O3"
  saved <- paste0(name, "_model.rds")
  model <- NULL
  build <- function() {
    writeLines(flags, "Makevars")
    Sys.setenv(R_MAKEVARS_USER = normalizePath("Makevars"))
    # Debian's BH package holds no headers: it relies on the system's Boost.
    boost <- if (!file.exists(rstan_options("boost_lib"))) "/usr/include"
    model <<- stan_model(paste0(name, ".stan"), boost_lib = boost)
    saveRDS(model, saved)
  }
  compile_s <- cached_build(file.path(source_dir, paste0(name, ".stan")), build_dir, saved,
                            list(flags, packageVersion("rstan")), build)
  # rstan cannot load a saved model into the process that compiled it.
  list(model = if (is.null(model)) readRDS(file.path(build_dir, saved)) else model, compile_s = compile_s)
}
