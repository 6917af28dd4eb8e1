# Writes mgcv.json. Run it in this folder.
fit <- mgcv::gam(bwt ~ s(lwt) + smoke, data = MASS::birthwt, method = "REML")
lwt <- seq(95, 185, 10)
at <- predict(fit, data.frame(lwt, smoke = 0), se.fit = TRUE, unconditional = TRUE)
jsonlite::write_json(list(lwt = lwt, fit = as.vector(at$fit), se = as.vector(at$se.fit)), "mgcv.json")
