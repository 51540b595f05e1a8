"""Policies that are written for one state, like a step: how they are declared, compiled and checked."""
