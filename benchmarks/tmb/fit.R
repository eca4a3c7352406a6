# Arguments: a folder that holds states.cpp, the series' name, a file with its observations,
# and perhaps the number of fits.
# Prints the median seconds of a fit with standard errors, the log-likelihood, and the estimates.
suppressMessages(library(TMB))
arguments <- commandArgs(TRUE)
series <- arguments[2]
y <- as.matrix(read.table(arguments[3]))
setwd(arguments[1])
invisible(capture.output(compile("states.cpp", "-O2", framework = "TMBad")))
dyn.load(dynlib("states"))
start <- switch(series,
  gbpusd = list(logit_phi = qlogis(0.75), log_sigma = log(0.5), rest = 0),
  varve = list(logit_phi = qlogis(0.75), log_sigma = log(0.5), rest = c(0, 0)),
  list(logit_phi = rep(qlogis(0.985), 3), log_sigma = rep(-1.7, 3), rest = c(rep(-0.5, 3), 0, 0, 0))
)
seconds <- numeric(if (length(arguments) > 3) as.integer(arguments[4]) else 3)
for (i in seq_along(seconds)) {
  seconds[i] <- system.time({
    model <- MakeADFun(list(series = series, y = y), c(start, list(x = 0 * y)), random = "x", silent = TRUE)
    found <- nlminb(model$par, model$fn, model$gr)
    errors <- sdreport(model)
  })[["elapsed"]]
}
cat("\n", median(seconds), -found$objective, found$par, sqrt(diag(errors$cov.fixed)), "\n")
