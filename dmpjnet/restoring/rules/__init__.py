"""Rules for what a sensor measures and which of its readings are false. They change no value."""
