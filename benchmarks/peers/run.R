# GpGp and gstat. __init__.py describes the arguments, the files and the replies.

arguments <- commandArgs(trailingOnly = TRUE)
peer <- arguments[1]
task <- arguments[2]
reply <- function(...) cat("\nreply", ..., "\n")

if (!requireNamespace(peer, quietly = TRUE)) {
    message("R has no working package of that name.")
    quit(status = 1)
}
if (task == "version") {
    blas <- if (grepl("openblas", La_library())) "OpenBLAS" else basename(La_library())
    reply(sprintf("%s (R %s, %s)", packageDescription(peer)$Version, getRversion(), blas))
    quit()
}

setwd(arguments[3])
set.seed(0)
read_rows <- function(name, width) {
    matrix(scan(name, quiet = TRUE), ncol = width, byrow = TRUE)
}
train <- read_rows("train.txt", 3)
X <- train[, 1:2]
y <- train[, 3]
queries <- read_rows("queries.txt", 2)
model <- scan("model.txt", list(nu = 0, variance = 0, scale = 0, noise = 0, mean = 0), quiet = TRUE)

# Both packages take the range, which is scikit-learn's length scale over sqrt(2 nu).
# GpGp takes the noise as a share of the variance.
stretch <- sqrt(2 * model$nu)
parameters <- with(model, c(variance, scale / stretch, noise / variance))
covariance <- c("0.5" = "exponential_isotropic", "1.5" = "matern15_isotropic")[[format(model$nu)]]

# Each function does what is not timed, and returns the call that is.
tasks <- list(
    GpGp = list(
        likelihood = function() {
            order <- GpGp::order_maxmin(X)
            X <- X[order, ]
            y <- y[order] - model$mean
            neighbors <- GpGp::find_ordered_nn(X, 30)
            # Its grouped likelihood is the slower one.
            function() GpGp::vecchia_meanzero_loglik(parameters, covariance, y, X, neighbors)$loglik
        },
        fit = function() function() {
            estimate <- GpGp::fit_model(y, X, covfun_name = covariance, silent = TRUE)$covparms
            estimate * c(1, stretch, estimate[1])
        },
        predict = function() function() {
            GpGp::predictions(
                locs_pred = queries, X_pred = rep(1, nrow(queries)),
                y_obs = y, locs_obs = X, X_obs = rep(1, nrow(X)),
                beta = model$mean, covparms = parameters, covfun_name = covariance
            )
        }
    ),
    gstat = list(
        predict = function() {
            stopifnot(model$nu == 0.5)
            variogram <- gstat::vgm(model$variance, "Exp", model$scale, model$noise)
            data <- sp::SpatialPointsDataFrame(X, data.frame(y = y))
            places <- sp::SpatialPoints(queries)
            function() gstat::krige(y ~ 1, data, places, variogram, nmax = 60, debug.level = 0)$var1.pred
        }
    )
)

call <- tasks[[peer]][[task]]()
requests <- file("stdin", "r")
reply()
while (length(readLines(requests, 1))) {
    seconds <- system.time(result <- call(), gcFirst = FALSE)[["elapsed"]]
    writeLines(sprintf("%.17g", result), "result.txt")
    reply(seconds)
}
