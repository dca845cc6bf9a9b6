"""Memoizes the introspection that takes most of the time of a small Beam pipeline."""

import argparse
import functools
import types
import weakref


def install():
    from apache_beam.options.pipeline_options import PipelineOptions
    from apache_beam.transforms import core

    inspect_function = core.get_function_args_defaults

    @functools.cache
    def inspect_method(function):
        return inspect_function(types.MethodType(function, object()))

    def get_function_args_defaults(function):
        if type(getattr(function, "__func__", None)) is not types.FunctionType:
            return inspect_function(function)
        return tuple(map(list, inspect_method(function.__func__)))

    # Beam inspects every method of a DoFn, several times for each step.
    core.get_function_args_defaults = get_function_args_defaults
    # Each `view_as` builds an ArgumentParser. Views share their values, so one can be reused.
    create_view, views = PipelineOptions.view_as, weakref.WeakKeyDictionary()

    def get_view(options, view_class):
        views_by_class = views.setdefault(options, {})
        if view_class not in views_by_class:
            views_by_class[view_class] = create_view(options, view_class)
        return views_by_class[view_class]

    PipelineOptions.view_as = get_view
    # Each ArgumentParser searches the disk for translations.
    argparse._ = functools.cache(argparse._)
