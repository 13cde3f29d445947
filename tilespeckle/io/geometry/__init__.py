"""Geolocation: conversion between ground coordinates and pixel coordinates."""
