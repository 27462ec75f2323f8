"""TODO37"""
