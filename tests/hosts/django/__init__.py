"""A Django project whose tests run in processes of their own, from ../test_django.py."""
