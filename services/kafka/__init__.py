"""The Kafka host: the twin, the dispatcher and the API as separate services, keyed by site."""
