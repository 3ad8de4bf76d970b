/** Where the objects of some kinds name images, in reimage's form. */
export interface FinderRule {
  /** This and `apiVersion` are RE2 patterns, and are not anchored. */
  readonly kind: string;
  readonly apiVersion: string;
  readonly imageJSONP: readonly string[];
}

/** These fields also hold the containers and volumes of an embedded pod template. */
const POD_FIELDS = ["$.spec..['containers','initContainers'][*].image", '$.spec..volumes[*].image.reference'];

/** They come after the user's rules. */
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
