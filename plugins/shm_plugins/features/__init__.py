"""Plugins that turn raw channels into new channels."""
