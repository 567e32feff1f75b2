"""Fly an Ocp: its own dynamics, integrated under a plan, a feedback law or a controller."""
