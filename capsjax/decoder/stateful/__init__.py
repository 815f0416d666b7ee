"""The decoders whose model carries state: of continuous targets, and of events."""
