# Simulates mgcv_data.csv and writes mgcv's estimates to mgcv_reference.json.
# Run it in this folder: Rscript mgcv_reference.R
library(mgcv)
set.seed(1)

cells <- expand.grid(receiver = 0:9, sender = 0:9, time = 0:5)
cells <- cells[cells$sender != cells$receiver, 3:1]
size <- nrow(cells)
cells$x <- round(rnorm(size), 2)
cells$z <- round(runif(size), 3)
eta <- 1 + 0.3 * cells$x + 0.7 * sin(2 * pi * cells$z) + rnorm(10, sd = 0.5)[cells$sender + 1]
cells$poisson <- rpois(size, exp(eta))
cells$gaussian <- round(rnorm(size, eta, 0.6), 2)
write.csv(cells, "mgcv_data.csv", row.names = FALSE, quote = FALSE)

cells$sender <- factor(cells$sender)
knots <- list(z = min(cells$z) + diff(range(cells$z)) * (-3:10) / 7)
grid <- data.frame(z = seq(min(cells$z), max(cells$z), length.out = 21), x = 0, sender = "0")

as_json <- function(values) {
  text <- paste(signif(values, 8), collapse = ", ")
  if (length(values) > 1) paste0("[", text, "]") else text
}

estimates <- function(family) {
  cells$y <- cells[[family]]
  model <- gam(y ~ x + s(z, bs = "ps", k = 10) + s(sender, bs = "re"),
               family = family, data = cells, knots = knots, method = "ML")
  term <- model$smooth[[2]]
  found <- list(
    x = coef(model)[["x"]],
    x_error = sqrt(vcov(model)["x", "x"]),
    sender_variance = model$reml.scale * term$S.scale / model$sp[[2]],
    sender = coef(model)[term$first.para:term$last.para],
    curve = predict(model, grid, type = "terms")[, "s(z)"],
    edf = sum(model$edf),
    scale = model$sig2
  )
  lines <- paste0('  "', names(found), '": ', sapply(found, as_json), collapse = ",\n")
  paste0(' "', family, '": {\n', lines, "\n }")
}

version <- paste0(' "mgcv": "', packageVersion("mgcv"), '"')
parts <- c(version, estimates("poisson"), estimates("gaussian"))
writeLines(c("{", paste(parts, collapse = ",\n"), "}"), "mgcv_reference.json")
