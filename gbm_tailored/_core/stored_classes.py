"""The classes and functions that a user's pickle can hold. `stored.py` is the mechanism.

An identifier is written into users' files, so it is never changed, removed or used for something else.

- To move or rename a class, change its home.
- To store a new class, add a line. Its objects must keep their attributes in a ``__dict__``, or be named tuples,
  enumerations or exceptions.
- To add an attribute, give it a default on the class. To rename, remove or restructure one, add a migration.
- To delete a class, give it the home "_compat.migrations:Retired", and migrate the class that held it.
"""

#: Each identifier's home, as "module:name" relative to the package.
HOMES: dict[str, str] = {
    # _core
    "UnsupportedValueError": "_core.inputs.columns:UnsupportedValueError",
    "Covariates": "_core.inputs.covariates:Covariates",
    "Schema": "_core.inputs.covariates:Schema",
    "Roles": "_core.inputs.roles:Roles",
    "DateFormat": "_core.inputs.text_formats:DateFormat",
    "NumberFormat": "_core.inputs.text_formats:NumberFormat",
    "Blocks": "_core.rows.blocks:Blocks",
    "FittedStudy": "_core.rows.records:FittedStudy",
    "Study": "_core.rows.records:Study",
    "Table": "_core.table:Table",
    "BalanceWarning": "_core.warnings:BalanceWarning",
    "BiasWarning": "_core.warnings:BiasWarning",
    "CalibrationWarning": "_core.warnings:CalibrationWarning",
    "DataWarning": "_core.warnings:DataWarning",
    "LeakageWarning": "_core.warnings:LeakageWarning",
    "OverlapWarning": "_core.warnings:OverlapWarning",
    "RawMarginWarning": "_core.warnings:RawMarginWarning",
    "SettingWarning": "_core.warnings:SettingWarning",
    "SmallSampleWarning": "_core.warnings:SmallSampleWarning",
    "TailoredWarning": "_core.warnings:TailoredWarning",
    # plugin/objectives
    "LightGBMObjective": "plugin.objectives.lgbm:LightGBMObjective",
    "Metric": "plugin.objectives.metrics:Metric",
    "XGBoostObjective": "plugin.objectives.xgb:XGBoostObjective",
    # plugin/pilot
    "Pilot": "plugin.pilot.model:Pilot",
    "Combination": "plugin.pilot.terms.model:Combination",
    "Factor": "plugin.pilot.terms.model:Factor",
    "LevelEffects": "plugin.pilot.terms.model:LevelEffects",
    "TermModel": "plugin.pilot.terms.model:TermModel",
    "WeakSlopes": "plugin.pilot.terms.model:WeakSlopes",
    # plugin/rules
    "BiasRule": "plugin.rules.closed_form:BiasRule",
    "LogRule": "plugin.rules.closed_form:LogRule",
    "MSERule": "plugin.rules.closed_form:MSERule",
    "TabulatedRule": "plugin.rules.tabulated:TabulatedRule",
    # torch
    "TailoredActivation": "torch:TailoredActivation",
    "TailoredLoss": "torch:TailoredLoss",
    # weighting/classifiers
    "_RuleScorer": "weighting.classifiers.base:_RuleScorer",
    "TailoredLGBMClassifier": "weighting.classifiers.lgbm:TailoredLGBMClassifier",
    "SeparationWarning": "weighting.classifiers.linear:SeparationWarning",
    "TailoredLogisticRegression": "weighting.classifiers.linear:TailoredLogisticRegression",
    "TailoredMLPClassifier": "weighting.classifiers.mlp:TailoredMLPClassifier",
    "TailoredXGBClassifier": "weighting.classifiers.xgb:TailoredXGBClassifier",
    # weighting/cross_fitting
    "CrossFitter": "weighting.cross_fitting.fitting:CrossFitter",
    "_no_tick": "weighting.cross_fitting.fitting:_no_tick",
    "Folds": "weighting.cross_fitting.folds:Folds",
    "MemoryBackend": "weighting.cross_fitting.memory:MemoryBackend",
    "MemoryBackend.columns": "weighting.cross_fitting.memory:MemoryBackend.columns",
    "ArmModels": "weighting.cross_fitting.other_models:ArmModels",
    "RowReader": "weighting.cross_fitting.other_models:RowReader",
    "ScoreModel": "weighting.cross_fitting.other_models:ScoreModel",
    # weighting/diagnostics
    "Diagnostics": "weighting.diagnostics.tables:Diagnostics",
    # weighting/estimators
    "Estimate": "weighting.estimators.intervals:Estimate",
    "EventCounts": "weighting.estimators.rare_events:EventCounts",
    "RatioEstimate": "weighting.estimators.ratios:RatioEstimate",
    "CannotBalanceError": "weighting.estimators.recalibration:CannotBalanceError",
    "BiasScale": "weighting.estimators.sensitivity:BiasScale",
    # studies/arms
    "ArmFit": "studies.arms.analysis:ArmFit",
    "ContrastFitting": "studies.arms.contrast:ContrastFitting",
    "ContrastFollowUps": "studies.arms.contrast:ContrastFollowUps",
    "PairOutcomes": "studies.arms.pairs:PairOutcomes",
    "PairRows": "studies.arms.pairs:PairRows",
    "PairScores": "studies.arms.pairs:PairScores",
    "ArmComparison": "studies.arms.result:ArmComparison",
    # studies/effect
    "Support": "studies.effect.prediction:Support",
    "QuantileEffects": "studies.effect.quantiles:QuantileEffects",
    "EffectResult": "studies.effect.result:EffectResult",
    # studies/heterogeneity
    "ClusterLevels": "studies.heterogeneity.cluster_levels:ClusterLevels",
    "BenefitGroups": "studies.heterogeneity.groups:BenefitGroups",
    "ConditionalEffects": "studies.heterogeneity.effects:ConditionalEffects",
    "DefaultModel": "studies.heterogeneity.learners:DefaultModel",
    "UserModel": "studies.heterogeneity.learners:UserModel",
    "_Difference": "studies.heterogeneity.learners:_Difference",
    "_Regressions": "studies.heterogeneity.learners:_Regressions",
    "Columns": "studies.heterogeneity.new_rows:Columns",
    "Policy": "studies.heterogeneity.policy:Policy",
    "TargetingCurve": "studies.heterogeneity.ranking:TargetingCurve",
    "Stacking": "studies.heterogeneity.stacking:Stacking",
    "Condition": "studies.heterogeneity.trees:Condition",
    "TreatedLeaves": "studies.heterogeneity.trees:TreatedLeaves",
    # studies/pipeline
    "Fitting": "studies.pipeline.fitting_record:Fitting",
    "Options": "studies.pipeline.options:Options",
    "ArmTerms": "studies.pipeline.outcome.model:ArmTerms",
    "OutcomeModel": "studies.pipeline.outcome.model:OutcomeModel",
    "OutcomeStart": "studies.pipeline.outcome.model:OutcomeStart",
    "OutcomeUnits": "studies.pipeline.outcome.model:OutcomeUnits",
    "ArmConstants": "studies.pipeline.outcome.stacking:ArmConstants",
    "CrossFit": "studies.pipeline.split:CrossFit",
    "Split": "studies.pipeline.split:Split",
    # studies/results
    "NotOfferedError": "studies.results.base:NotOfferedError",
    "FittedScores": "studies.results.derived_labels:FittedScores",
    "FollowUps": "studies.results.follow_ups:FollowUps",
    "Projection": "studies.results.projection:Projection",
    "FetchedSeries": "studies.results.row_values:FetchedSeries",
    "Sensitivity": "studies.results.sensitivity:Sensitivity",
    "Subgroups": "studies.results.subgroups:Subgroups",
    # studies/survival
    "Curves": "studies.survival.curves:Curves",
    "InArms": "studies.survival.follow_ups:InArms",
    "GridStudy": "studies.survival.grid:GridStudy",
    "KaplanMeier": "studies.survival.kaplan_meier:KaplanMeier",
    "FittedSurvival": "studies.survival.outcomes:FittedSurvival",
    "MedianTimes": "studies.survival.reading_off:MedianTimes",
    "SurvivalResult": "studies.survival.result:SurvivalResult",
    # dask
    "WorkerLostError": "dask.cluster:WorkerLostError",
    "tree_margins": "dask.training:tree_margins",
    # _compat
    "LocalSlopes": "_compat.local_slopes:LocalSlopes",
}

#: Each identifier's migrations in order, as "module:function" relative to `_compat`. The first turns the attributes
#: of version 1 into those of version 2, by changing in place the dict that it is given. The objects in that dict have
#: been migrated already. Version 1 is that of all three first releases, of which the earliest lack some attributes.
MIGRATIONS: dict[str, list[str]] = {
    "TailoredLGBMClassifier": ["migrations:name_decision_scale"],
    "TailoredLogisticRegression": ["migrations:name_decision_scale"],
    "TailoredMLPClassifier": ["migrations:name_decision_scale"],
    "TailoredXGBClassifier": ["migrations:name_decision_scale"],
}
