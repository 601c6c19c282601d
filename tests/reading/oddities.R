# Writes oddities.RData, with base R alone.
plots <- data.frame(seen = c(0, 1, 0, 1, 1, 0), z = 1:6)
plots$score <- structure(c(1, 2, 9, 4, 3, 1), na_values = 9)
plots$endless <- structure(c(Inf, 18001:18005), class = "Date")
plots$zone <- structure(1.7e9 + 1:6, class = c("POSIXct", "POSIXt"), tzone = "CEST")
plots$nano <- structure(as.numeric(1:6), class = c("nanotime", "integer64"))
# A compiled function among the constants of another, as the methods of reference classes are.
inner <- compiler::cmpfun(function(a) a + 1)
outer <- compiler::cmpfun(eval(bquote(function(b) .(inner)(b))))
tables <- list(plots)
save(outer, tables, file = "oddities.RData", compress = "xz")
