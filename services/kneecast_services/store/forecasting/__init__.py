"""What the trainer and the forecaster read and write: models, claims, forecasts and the outbox."""
