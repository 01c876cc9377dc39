# From the files of `commands.py` to a map, as gstat's manual does it: a variogram, its fit, and local kriging.
suppressMessages({library(sp); library(gstat)})
given <- read.csv("heaton_train.csv")
hidden <- read.csv("heaton_test.csv")
coordinates(given) <- ~ x + y
coordinates(hidden) <- ~ x + y
model <- suppressWarnings(fit.variogram(variogram(value ~ 1, given), vgm("Exp")))
seconds <- system.time(map <- krige(value ~ 1, given, hidden, model, nmax = 30, debug.level = 0))[["elapsed"]]
errors <- abs(map$var1.pred - hidden$value)
write.csv(as.data.frame(map), "gstat.csv", row.names = FALSE)
cat(sprintf('{"kriging": %f, "rmse": %f, "mae": %f, "coverage": %f}\n',
  seconds, sqrt(mean(errors^2)), mean(errors), mean(errors < 1.96 * sqrt(map$var1.var))))
