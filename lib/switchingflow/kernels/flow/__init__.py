"""SwitchingFlow's samplers, messages and replacements."""
