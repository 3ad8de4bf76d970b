/** A rule that says where objects of a kind keep their images, in the format of reimage's rules file. */
export interface FinderRule {
  /** This and `apiVersion` are RE2 patterns, and are not anchored. */
  readonly kind: string;
  readonly apiVersion: string;
  readonly imageJSONP: readonly string[];
}

/** The JSONPaths to the images of a pod spec at any depth below `spec`. */
const POD_FIELDS = ["$.spec..['containers','initContainers'][*].image", '$.spec..volumes[*].image.reference'];

/** The rules for well-known custom resources. The user's own rules are tried first. */
export const SHIPPED_RULES: readonly FinderRule[] = [
  {
    kind: '^(Prometheus|PrometheusAgent|Alertmanager|ThanosRuler)$',
    apiVersion: '^monitoring\\.coreos\\.com/',
    imageJSONP: ['$.spec.image', '$.spec.thanos.image', ...POD_FIELDS],
  },
  {
    kind: '^(Workflow|CronWorkflow|(Cluster)?(Workflow|Analysis)Template|Rollout|Experiment|AnalysisRun)$',
    apiVersion: '^argoproj\\.io/',
    imageJSONP: ["$.spec..['container','script'].image", '$.spec..sidecars[*].image', ...POD_FIELDS],
  },
  {
    kind: '^(Task|ClusterTask|TaskRun|Pipeline|PipelineRun|StepAction|TriggerTemplate)$',
    apiVersion: '^(triggers\\.)?tekton\\.dev/',
    imageJSONP: ['$.spec.image', "$.spec..['steps','sidecars'][*].image", '$.spec..stepTemplate.image'],
  },
  {
    kind: '^(Service|Configuration|Revision|ContainerSource)$',
    apiVersion: '^(serving|sources)\\.knative\\.dev/',
    imageJSONP: POD_FIELDS,
  },
];
