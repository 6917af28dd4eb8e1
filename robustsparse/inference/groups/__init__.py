"""Tests and findings for groups of any width, by a variance-component score test."""
