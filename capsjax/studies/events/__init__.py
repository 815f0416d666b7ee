"""Brief gestures as events, among everyday activity."""
