# The four-area fin whale study, as the TMB and Stan drivers use it.

egi_published <- c(K_EG = 7994, K_WI = 6090, K_EI = 3606, K_FE = 2033, r = 0.132, lambda_1 = 0.035, lambda_3 = 0.0001)

# The study's tables as arrays whose first index is the year, 1883 to 2005. tmb/egi.cpp describes each one.
read_egi <- function(data_dir) {
  read <- function(name, ...) read.csv(file.path(data_dir, name), ...)
  areas <- c("EG", "WI", "EI", "FE")
  sexes <- c("M", "F")
  row <- function(year) year - 1882
  n <- row(2005)

  x <- read("catches.csv")
  C <- array(0, c(n, 2, 4))
  C[cbind(row(x$year), match(x$sex, sexes), match(x$area, areas))] <- x$catch

  x <- read("marks.csv")
  marked <- same <- matrix(0, n, 3)
  at <- cbind(row(x$year), match(x$area, areas))
  marked[at] <- x$marked
  same[at] <- x$same_season_recaptures

  x <- read("recaptures.csv")
  recap <- array(0, c(n, 2, 3))
  recap[cbind(row(x$year), match(x$sex, sexes), match(x$marked_in, areas))] <- x$recaptures

  x <- subset(read("cpue.csv"), series != "cpue6_alt")
  lcpue <- matrix(0, n, 6)
  seen <- matrix(0L, n, 6)
  at <- cbind(row(x$year), match(x$series, paste0("cpue", 1:6)))
  lcpue[at] <- log(x$cpue)
  seen[at] <- 1L

  covariance <- as.matrix(read("cpue_covariance.csv", row.names = 1))
  prec <- array(0, c(n, 4, 4))
  for (t in 1:n) {
    i <- which(seen[t, 1:4] == 1)
    if (length(i)) prec[t, i, i] <- solve(covariance[i, i])
  }

  x <- read("abundance.csv")
  sz <- t(sapply(strsplit(x$area, "+", fixed = TRUE), function(a) as.numeric(areas %in% a)))
  list(C = C, marked = marked, same = same, recap = recap, lcpue = lcpue, seen = seen, prec = prec,
       sy = as.integer(row(x$year) - 1), sz = sz, sn = x$estimate, scv = x$cv, survey_weight = 2)
}
