"""The learned filter: its class, weights and network, and the conversions between planes and features."""
