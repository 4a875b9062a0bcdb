"""The Kafka host: the twin, the dispatcher and the API as separate roles, partitioned by site.

A *session* is one connection of a role to Kafka. It builds its state from the topics, and a new
session starts after any fault. `tp` is Kafka's short name for a topic partition.
"""
